from functools import partial

import error_rates
import jax
import numpy as np
import numpy_em
import oracle
import pytest
import samples
import scipy.sparse
from monte_carlo import SIGMAS, assert_coverage, assert_share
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
        error = nw.uncertainty(x, fit, robust=False).concentration_error
        assert_allclose(error, (200 * slope) ** -0.5, rtol=tol(1e-4, 1e-10))


def test_a_tight_cone_in_the_plane_is_students_interval(dtype):
    angle = np.random.default_rng(0).normal(40, 0.3, size=6)
    x = nw.from_angle(angle)
    cone = nw.uncertainty(x, nw.fit_watson(x), prob=0.9).cone_degrees
    assert_allclose(cone, stats.t.ppf(0.95, 5) * stats.sem(angle), rtol=1e-3)


@pytest.mark.parametrize(("dim", "kappa", "freedom"), [(3, 1e5, 38), (3, -1e5, 18), (50, 1e6, 931)])
def test_a_tight_laws_interval_is_that_of_chi_squared(dim, kappa, freedom, dtype):
    x = samples.watson(samples.random_axes(dim), kappa, 20)
    fit = nw.fit_watson(x)
    exact = stats.chi2.ppf([0.025, 0.975], freedom) / (20 * (dim - 1 if kappa > 0 else 1))
    found = nw.uncertainty(x, fit, robust=False).concentration_interval
    assert_allclose(found, np.sort(exact * float(fit.concentration)), rtol=0.06 / freedom**0.25)


def test_weak_clusters_of_either_sign_are_covered_and_tight_ones_not_too_often():
    for kappa in (1.0, -1.0, 2.0, -2.0):
        assert np.all(error_rates.single(3, kappa, 20, 1000) > 0.89)
    for kappa in (50.0, -50.0):
        assert_coverage(error_rates.single(3, kappa, 20, 1000), 1000)


@pytest.mark.slow
def test_few_rows_in_many_columns_are_covered():
    for kappa in (100.0, 1000.0):
        assert_coverage(error_rates.single(100, kappa, 20, 600), 600)


def test_a_sign_that_was_fixed_stays_fixed():
    x = samples.oval([0.3, 0.05], 100)
    auto, cap = (nw.uncertainty(x, nw.fit_watson(x, kind=kind)) for kind in ("auto", "bipolar"))
    assert auto.cone_degrees == 90
    assert auto.concentration_interval[0] < 0 < cap.concentration_interval[0]
    assert cap.cone_degrees < 5
    x = samples.random_axes((100, 3))
    assert nw.uncertainty(x, nw.fit_watson(x, kind="girdle")).concentration_interval[1] == 0


@pytest.mark.slow
def test_a_table_too_wide_for_a_matrix_has_the_errors_of_its_span():
    x = np.random.default_rng(0).normal(size=(100, 3)) * [1, 0.5, 0.1]
    wide = np.pad(x, ((0, 0), (0, 5000)))
    y = samples.unit(x)
    values, vectors = np.linalg.eigh(y.T @ y)
    pulls = (y @ vectors[:, :2]) * (y @ vectors[:, 2:]) / (values[2] - values[:2])
    spread = np.linalg.eigvalsh(pulls.T @ pulls)
    radius = np.sqrt(np.quantile(stats.chi2(1).rvs((10**5, 2), 0) @ spread, 0.95))
    for table in (wide, scipy.sparse.csr_array(wide), [wide[:40], wide[40:]]):
        cone = nw.uncertainty(table, nw.fit_watson(wide)).cone_degrees
        # 64 probes estimate one dominant deviation to within 1 / √128.
        assert_allclose(np.radians(cone), radius, rtol=SIGMAS / 128**0.5)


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
    error, cone = nw.uncertainty(X, fit, robust=False)
    assert_allclose(error, 10 * np.sqrt(np.diag(covariance)[4:6]), rtol=tol(1e-3, 1e-5))
    for k in range(2):
        spread = np.linalg.eigvalsh(covariance[2 * k : 2 * k + 2, 2 * k : 2 * k + 2])
        radius = np.sqrt(np.quantile(stats.chi2(1).rvs((10**5, 2), 0) @ spread, 0.95))
        assert_allclose(np.radians(cone[k]), radius, rtol=0.04)  # F adds 1 to 3% to χ²


def test_a_shared_kappa_has_the_error_of_all_the_rows(dtype):
    x = np.vstack([samples.watson(np.eye(3)[k], 200.0 * (k + 1), 150 - 50 * k) for k in range(2)])
    fit = nw.fit_mixture(KEY, x, 2, init=LABELS, shared_concentration=True)
    slope = oracle.reference(0.5, 1.5, fit.concentration).slope
    errors = nw.uncertainty(x, fit, robust=False)
    assert_allclose(errors.concentration_error, (250 * slope) ** -0.5, rtol=1e-3)
    # Two axes cost two rows, and the rest give a χ² of two degrees of freedom each.
    exact = fit.concentration[0] * stats.chi2.ppf([0.025, 0.975], 496) / 500
    assert_allclose(errors.concentration_interval, [exact, exact], rtol=2e-3)


@pytest.mark.slow
def test_weights_count_as_rows_in_every_form_of_table():
    weight = np.arange(len(X)) % 3
    fit = nw.fit_mixture(KEY, X, 2, sample_weight=weight, init=LABELS)
    expected = nw.uncertainty(np.repeat(X, weight, axis=0), fit)
    for table in (X, scipy.sparse.csr_array(X), [X[:90], X[90:]]):
        found = nw.uncertainty(table, fit, sample_weight=weight)
        jax.tree.map(partial(assert_allclose, rtol=1e-3), found, expected)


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
        nw.uncertainty(X, fit, sample_weight=np.full(250, 1 / 250), sampling_weights=False)
    with pytest.raises(ValueError, match="prob must lie"):
        nw.uncertainty(X, fit, prob=95)
    with pytest.raises(ValueError, match="fit must come from"):
        nw.uncertainty(fit, X)
    for bad in (X[:, ::-1], np.where(X[3, 1] == X, np.nan, X)):
        assert np.isnan(jax.jit(nw.uncertainty)(bad, fit)).all()
