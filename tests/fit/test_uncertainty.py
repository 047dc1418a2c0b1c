import error_rates
import jax
import numpy as np
import numpy_em
import oracle
import pytest
import samples
import scipy.sparse
from monte_carlo import assert_share
from numpy.testing import assert_allclose
from scipy import stats
from scipy.linalg import null_space
from scipy.special import logsumexp

import numpyro_watson as nw

KEY = jax.random.key(0)
X, LABELS, _ = samples.mixture(3, [12.0, -15.0], (150, 100))


@pytest.mark.parametrize("dim", [3, 50])
def test_the_error_of_kappa_is_that_of_mpmaths_information(dim, dtype, tol):
    for kappa in (-30.0 * dim, 2.0 * dim, 1e6):
        x = samples.watson(samples.random_axes(dim), kappa, 200)
        fit = nw.fit_watson(x)
        slope = oracle.reference(0.5, dim / 2, fit.concentration).slope
        error = nw.uncertainty(x, fit).concentration_error
        assert_allclose(error, (200 * slope) ** -0.5, rtol=tol(1e-4, 1e-10))


def test_a_tight_cone_in_the_plane_is_students_interval(dtype):
    angle = np.random.default_rng(0).normal(40, 0.3, size=6)
    x = nw.from_angle(angle)
    cone = nw.uncertainty(x, nw.fit_watson(x), prob=0.9).cone_degrees
    assert_allclose(cone, stats.t.ppf(0.95, 5) * stats.sem(angle), rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(("dim", "kappa"), [(3, 5.0), (3, -20.0), (30, 60.0)])
def test_one_fit_covers_the_truth(dim, kappa, dtype):
    assert_share(error_rates.single(dim, kappa, 100, 2000), 0.95, 2000)


@pytest.mark.slow
def test_overlapping_components_cover_the_truth():
    assert_share(error_rates.mixture(35, (20.0, 20.0), 500, 500), 0.95, 500)


def test_a_mixtures_errors_match_finite_differences(dtype, tol):
    fit = nw.fit_mixture(KEY, X, 2, init=LABELS, tol=0, max_iter=300)
    weights, loc, kappa = (np.asarray(v, float) for v in (fit.weights, fit.loc, fit.concentration))
    frames = np.array([null_space([axis]) for axis in loc])

    def log_likelihood(step):
        axes = samples.unit(loc + np.einsum("kpi,ki->kp", frames, step[:4].reshape(2, 2)))
        new = kappa + 10 * step[4:6]
        logits = new * (X @ axes.T) ** 2 - [numpy_em.log_normalizer(3, k) for k in new]
        return logsumexp(logits, b=weights + np.array([1, -1]) * step[6], axis=1).sum()

    def second(a, b):
        return sum(i * j * log_likelihood(i * a + j * b) for i in (1, -1) for j in (1, -1)) / 4e-8

    steps = 1e-4 * np.eye(7)
    covariance = np.linalg.inv([[-second(a, b) for a in steps] for b in steps])
    error, cone = nw.uncertainty(X, fit)
    assert_allclose(error, 10 * np.sqrt(np.diag(covariance)[4:6]), rtol=tol(1e-3, 1e-5))
    for k in range(2):
        spread = np.linalg.eigvalsh(covariance[2 * k : 2 * k + 2, 2 * k : 2 * k + 2])
        radius = np.sqrt(np.quantile(stats.chi2(1).rvs((10**5, 2), 0) @ spread, 0.95))
        assert_allclose(np.radians(cone[k]), radius, rtol=0.04)  # F adds 1 to 3% to χ²


def test_a_shared_kappa_has_the_error_of_all_the_rows(dtype):
    x = np.vstack([samples.watson(np.eye(3)[k], 200.0 * (k + 1), 150 - 50 * k) for k in range(2)])
    fit = nw.fit_mixture(KEY, x, 2, init=LABELS, shared_concentration=True)
    slope = oracle.reference(0.5, 1.5, fit.concentration).slope
    assert_allclose(nw.uncertainty(x, fit).concentration_error, (250 * slope) ** -0.5, rtol=1e-3)


@pytest.mark.slow
def test_weights_count_as_rows_in_every_form_of_table():
    weight = np.arange(len(X)) % 3
    fit = nw.fit_mixture(KEY, X, 2, sample_weight=weight, init=LABELS)
    expected = nw.uncertainty(np.repeat(X, weight, axis=0), fit)
    for table in (X, scipy.sparse.csr_array(X), [X[:90], X[90:]]):
        assert_allclose(nw.uncertainty(table, fit, sample_weight=weight), expected, rtol=1e-3)


@pytest.mark.slow
def test_an_empty_component_changes_nothing():
    two, three = (nw.fit_mixture(KEY, X, size, init=LABELS) for size in (2, 3))
    found = np.array(nw.uncertainty(X, three))
    assert np.isnan(found[:, 2]).all()
    assert_allclose(found[:, :2], nw.uncertainty(X, two), rtol=1e-3)


@pytest.mark.slow
def test_fits_with_no_errors_say_so():
    x = np.ones((250, 3))
    with pytest.warns(UserWarning, match="degenerate"):
        assert np.isnan(nw.uncertainty(x, nw.fit_watson(x))).all()
    saddle = nw.fit_mixture(KEY, X, 2, init=np.arange(250) % 2, max_iter=0)
    with pytest.warns(UserWarning, match="no clear maximum"):
        assert np.isnan(nw.uncertainty(X, saddle)).all()
    weak = samples.watson(np.eye(3)[0], 3.0, 2000)
    with pytest.warns(UserWarning, match="no clear maximum"):
        assert np.isnan(nw.uncertainty(weak, nw.fit_watson(weak, method="bbg"))).all()
    x = np.eye(3)
    assert nw.uncertainty(x, nw.fit_watson(x)).cone_degrees == 90


def test_bad_input():
    fit = nw.fit_watson(X)
    with pytest.raises(ValueError, match="not those that were fitted"):
        nw.uncertainty(X, fit, sample_weight=np.full(250, 2))
    with pytest.raises(ValueError, match="sums to 1"):
        nw.uncertainty(X, fit, sample_weight=np.full(250, 1 / 250))
    with pytest.raises(ValueError, match="prob must lie"):
        nw.uncertainty(X, fit, prob=95)
    with pytest.raises(ValueError, match="fit must come from"):
        nw.uncertainty(fit, X)
    for bad in (X[:, ::-1], np.where(X[3, 1] == X, np.nan, X)):
        assert np.isnan(jax.jit(nw.uncertainty)(bad, fit)).all()
