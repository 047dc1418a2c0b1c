"""A sparse table gives the dense table's results."""

import re

import jax
import numpy as np
import numpy_em
import pytest
import samples
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal
from samples import scrambled, sine, unit

import numpyro_watson as nw
from numpyro_watson.linalg import eigenvectors

KEY = jax.random.key(0)


def thinned(x):
    return unit(np.where(np.abs(x) < 0.02, 0, x))


FULL, LABELS, _ = samples.mixture(20, (100.0, -300.0, 60.0), (2500, 1500, 1001))
X = thinned(FULL)


def topics(num_rows, dim):
    """Rows with eight entries in their group's twelve columns, and twelve anywhere."""
    rng = np.random.default_rng(0)
    labels = np.repeat([0, 1, 2], np.array([3, 2, 1]) * num_rows // 6)
    own = 12 * labels[:, None] + rng.random((num_rows, 12)).argsort(axis=1)[:, :8]
    columns = np.hstack([own, rng.integers(36, dim, size=(num_rows, 12))])
    values = np.hstack([np.ones((num_rows, 8)), rng.normal(size=(num_rows, 12)) / 2])
    values *= rng.choice([-1, 1], (num_rows, 1))
    places = np.arange(num_rows).repeat(20), columns.ravel()
    return scipy.sparse.coo_array((values.ravel(), places), (num_rows, dim)), labels


def test_exact_steps_match_numpy_for_caps_and_girdles(tol):
    start = scrambled(LABELS, 0.05)
    for num_iter in (0, 1):
        fit = nw.fit_mixture(
            KEY, scipy.sparse.csr_array(X), 3, init=start, max_iter=num_iter, tol=0
        )
        expected = numpy_em.fit_mixture(X, start, num_iter)
        assert_allclose(fit.concentration, expected.concentration, rtol=tol(1e-3, 1e-8))
        assert np.all(sine(fit.loc, expected.loc) < tol(1e-3, 1e-8))
        assert_allclose(fit.log_likelihood, expected.log_likelihood, rtol=tol(1e-4, 1e-9))


@pytest.mark.slow
@pytest.mark.optimised
def test_the_default_call_and_prediction_match_the_dense_tables(x64):
    weight = np.random.default_rng(0).integers(3, size=len(X))
    table = scipy.sparse.csc_matrix(X * (weight > 0)[:, None])
    fit, dense = (nw.fit_mixture(KEY, x, 3, sample_weight=weight) for x in (table, X))
    assert fit.converged
    assert_allclose(fit.log_likelihood, dense.log_likelihood, rtol=1e-7)
    assert_allclose(fit.concentration, dense.concentration, rtol=1e-3)
    whole = scipy.sparse.csr_array(X)
    assert_allclose(fit.responsibilities(whole), fit.responsibilities(X), atol=1e-12)
    assert_array_equal(fit.predict(whole), fit.predict(X))
    assert fit.predict(whole[:0]).shape == (0,)


@pytest.mark.slow
@pytest.mark.parametrize("kappa", [-1e6, -50.0, 20.0, 1e6])
def test_one_distribution_keeps_its_digits(kappa, tol):
    loc = unit(np.r_[np.arange(1, 8), np.zeros(13)])
    x = samples.watson(loc, kappa, 500)
    x[::2, 7:12] = 0
    fit, dense = nw.fit_watson(scipy.sparse.csr_array(x)), nw.fit_watson(x)
    assert (fit.converged, fit.degenerate) == (True, False)
    assert_allclose(fit.concentration, dense.concentration, rtol=tol(3e-3, 1e-8))
    assert sine(fit.loc, dense.loc) < tol(1e-4, 1e-8)


@pytest.mark.slow
def test_an_empty_column_makes_no_girdle_unless_asked(x64):
    x = scipy.sparse.csr_array(samples.watson(np.eye(20)[3], 20.0, 500) * (np.arange(20) > 0))
    assert nw.fit_watson(x).concentration > 0
    assert nw.fit_watson(x, kind="girdle").degenerate


def test_an_axis_that_iteration_cannot_finish_is_flagged(monkeypatch):
    monkeypatch.setattr(eigenvectors, "_MAX_GRADIENT_PASSES", 3)
    with pytest.warns(nw.ConvergenceWarning, match="approximate"):
        fit = nw.fit_watson(scipy.sparse.csr_array(samples.random_axes((77, 9))), kind="girdle")
    assert not fit.converged


@pytest.mark.slow
def test_a_cap_in_place_of_a_girdle_that_iteration_cannot_find_is_flagged(x64):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(3000, 200)) * (rng.random((3000, 200)) < 0.1)
    x[:, :40] *= np.geomspace(1e-2, 1, 40)
    assert nw.fit_watson(x).concentration < 0
    with pytest.warns(nw.ConvergenceWarning, match="passed over a better girdle"):
        assert not nw.fit_watson(scipy.sparse.csr_array(x)).converged


@pytest.mark.slow
def test_a_table_too_wide_to_make_dense_is_clustered():
    # Dense, its rows would take 12 GB, and a scatter matrix 1 TB.
    x, labels = topics(6000, 500_000)
    fit = nw.diametrical_clustering(KEY, x, 3, num_restarts=2, num_swaps=1)
    assert_array_equal(fit.labels, labels)
    assert_allclose(nw.homogeneity(x, fit.labels, fit.loc), fit.homogeneity, rtol=1e-3)


@pytest.mark.slow
@pytest.mark.release
def test_a_mixture_of_topics_is_found_and_its_program_has_no_large_array():
    x, labels = topics(9000, 5003)
    assert_array_equal(nw.fit_mixture(KEY, x, 3).predict(x), labels)
    program = str(jax.make_jaxpr(lambda key: nw.fit_mixture(key, x, 3))(KEY))
    sizes = [np.prod(eval(shape)) for shape in set(re.findall(r"f32(\[[\d,]+\])", program))]
    assert x.nnz < max(sizes) < 5003**2 / 4


def test_bad_rows_are_named_and_the_callers_matrix_is_left_alone():
    x = scipy.sparse.csr_array(np.arange(1, 13).reshape(6, 2) * 1e200)
    before = x.data.copy()
    assert_allclose(nw.fit_watson(x).loc, nw.fit_watson(x.toarray()).loc, rtol=1e-4)
    assert_array_equal(x.data, before)
    for value, message in [(np.nan, "NaN"), (np.inf, "infinite"), (0, "row of zeros")]:
        x.data[[6, 7, 10, 11]] = value
        with pytest.raises(ValueError, match=f"{message}.*first at row 3"):
            nw.fit_watson(x)
    with pytest.raises(ValueError, match="complex"):
        nw.fit_watson(scipy.sparse.csr_array(np.eye(2) * 1j))
    with pytest.raises(ValueError, match="sparse matrix, which this function does not take"):
        nw.find_sets(KEY, x)


@pytest.mark.slow
def test_a_mixture_whose_axes_iteration_cannot_finish_is_flagged(monkeypatch):
    monkeypatch.setattr(eigenvectors, "_MAX_GRADIENT_PASSES", 3)
    x = scipy.sparse.csr_array(samples.random_axes((78, 41)))
    with pytest.warns(nw.ConvergenceWarning, match="approximate"):
        fit = nw.fit_mixture(KEY, x, 1, kind="girdle", init=np.zeros(78, int), tol=1.0)
    assert not fit.converged
