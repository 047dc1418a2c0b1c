"""Mixtures whose likelihood is unbounded, and components with nothing in them."""

import jax
import numpy as np
import numpy_em
import pytest
import samples
from numpy.testing import assert_allclose, assert_array_equal
from samples import sine, unit

import numpyro_watson as nw

KEY = jax.random.key(0)


def caps(dim):
    return samples.mixture(dim, [5.0 * dim] * 3, (150, 100, 50))


@pytest.mark.parametrize("dim", [3, 12])
def test_empty_collapsed_and_undersized_components(dim, dtype):
    x, labels, _ = caps(dim)
    two = np.minimum(labels, 1)

    empty = nw.fit_mixture(KEY, x, 3, init=two)
    assert (empty.weights[2], empty.concentration[2], empty.degenerate) == (0, 0, False)
    assert_allclose(
        empty.log_likelihood, numpy_em.fit_mixture(x, two, 100).log_likelihood, atol=0.01
    )

    collapsed = nw.fit_mixture(KEY, x, 3, init=np.where(np.arange(300) == 0, 2, two))
    assert (collapsed.concentration[2], collapsed.degenerate) == (1e8, True)
    assert np.isfinite(collapsed.log_likelihood)

    few = np.where(np.arange(300) < dim - 1, 2, two)
    undersized = nw.fit_mixture(KEY, x, 3, init=few, max_iter=0)
    expected = numpy_em.fit_one(x[: dim - 1], np.ones(dim - 1), "bipolar")[1]
    assert_allclose(undersized.concentration[2], expected, rtol=1e-3)


@pytest.mark.parametrize("dim", [3, 12])
@pytest.mark.parametrize("cause", ["centred", "zero column"])
def test_rows_in_a_hyperplane_get_an_ordinary_bipolar_fit(cause, dim, dtype):
    x, labels, _ = caps(dim)
    x = x - x.mean(axis=1, keepdims=True) if cause == "centred" else x * (np.arange(dim) > 0)
    fit = nw.fit_mixture(KEY, x, 3)
    assert (fit.converged, fit.degenerate) == (True, False)
    assert np.all(fit.concentration > 0)
    assert (
        fit.log_likelihood
        > numpy_em.fit_mixture(unit(x), labels, 0, "bipolar").log_likelihood - 0.01
    )


@pytest.mark.slow
def test_a_girdle_on_missing_rank_is_returned_on_request(dtype):
    x, _, _ = caps(12)
    with pytest.warns(UserWarning, match="same girdle"):
        fit = nw.fit_mixture(KEY, x - x.mean(axis=1, keepdims=True), 3, kind="girdle")
    assert fit.degenerate
    assert_array_equal(fit.concentration, -1e8)
    assert np.all(sine(fit.loc, np.ones(12)) < 1e-5)


def test_an_ordinary_restart_beats_a_collapsed_one_of_higher_likelihood(dtype):
    x, labels, _ = caps(3)
    x[:12] = unit([1, -1, 1])
    collapsed = nw.fit_mixture(KEY, x, 3, init=np.where(np.arange(300) < 12, 2, labels > 0))
    assert collapsed.degenerate
    for seed in range(5):
        fit = nw.fit_mixture(jax.random.key(seed), x, 3)
        assert not fit.degenerate
        assert fit.log_likelihood < collapsed.log_likelihood


def test_a_girdle_through_a_few_chance_rows_does_not_win():
    x, _, _ = samples.mixture(3, [10.0, 30.0], (25, 15))
    for seed in range(10):
        fit = nw.fit_mixture(jax.random.key(seed), x, 4, tol=1e-5)
        assert np.all((fit.concentration > 0) | (40 * fit.weights > 5.9))


def test_fewer_distinct_rows_than_components(dtype):
    fit = nw.fit_mixture(KEY, np.tile([[1.0, 2, 3], [3, 0, -1]], (150, 1)), 3)
    assert fit.degenerate
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(fit))


@pytest.mark.slow
def test_fewer_rows_than_columns(tol):
    x, labels, _ = samples.mixture(600, [900.0, 1500.0], (25, 15))
    fit = nw.fit_mixture(KEY, x, 2)
    assert not fit.degenerate
    assert_array_equal(fit.predict(x), labels)
    axes = [np.linalg.svd(x[labels == k], full_matrices=False)[2][0] for k in range(2)]
    assert np.all(sine(fit.loc, axes) < tol(1e-4, 1e-9))
    assert_allclose(fit.log_likelihood, fit.distribution.log_prob(x).sum(), rtol=tol(1e-5, 1e-12))
    # A start need not lie in the span of the new rows.
    unmoved = nw.fit_mixture(KEY, x[::2], 2, init=fit, max_iter=0)
    expected = fit.distribution.log_prob(x[::2]).sum()
    assert_allclose(unmoved.log_likelihood, expected, rtol=tol(1e-5, 1e-12))


@pytest.mark.slow
def test_in_the_plane_every_component_is_a_cap():
    x, _, _ = samples.mixture(2, [-40.0, 60.0], (200, 100))
    assert np.all(nw.fit_mixture(KEY, x, 2, init="random").concentration > 0)


def test_one_dominant_weight_does_not_give_copies_of_one_component(dtype):
    x, _, _ = caps(3)
    fit = nw.fit_mixture(KEY, x, 3, sample_weight=np.r_[1e6, np.ones(299)])
    assert fit.weights[0] > 0.99


def test_only_thin_girdles_about_one_axis_are_taken_for_a_hyperplane():
    # Each class is a copy of the same rows, so all three components are one girdle.
    options = {"init": np.repeat(np.arange(3), 100), "max_iter": 1, "tol": 0}
    weak, thin = (np.tile(samples.watson(unit([1, 2, 3]), k, 100), (3, 1)) for k in (-4.0, -200.0))
    fit = nw.fit_mixture(KEY, weak, 3, **options)  # a warning would be an error
    assert np.all(fit.concentration < 0)
    assert np.all(sine(fit.loc, fit.loc[0]) < 1e-3)
    with pytest.warns(UserWarning, match="every component is the same girdle"):
        nw.fit_mixture(KEY, thin, 3, **options)
