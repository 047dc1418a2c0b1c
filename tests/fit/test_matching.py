"""Components are put in a reference's order, and a template starts a fit."""

import dataclasses
import tracemalloc

import jax
import numpy as np
import pytest
import samples
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import linear_sum_assignment

import numpyro_watson as nw
from numpyro_watson.em.guided import best_columns

KEY, UNUSED = jax.random.key(0), [np.zeros(())] * 6
X, LABELS, LOC = samples.mixture(4, (40.0, 60.0, 50.0), (120, 100, 80))


@pytest.mark.parametrize("function", [nw.fit_mixture, nw.diametrical_clustering])
def test_a_template_starts_a_fit_and_orders_it(function):
    template = -3 * LOC[[2, 0, 1]] + 0.2
    fit = nw.match_components(function(KEY, X, 3, init=template), template)
    assert np.all(samples.sine(fit.loc, LOC[[2, 0, 1]]) < 0.1)
    assert_array_equal(getattr(fit, "labels", (LABELS + 1) % 3), (LABELS + 1) % 3)
    assert_array_equal(fit.predict(X), (LABELS + 1) % 3)


def test_a_clustering_of_other_rows_starts_a_mixture():
    clusters = nw.diametrical_clustering(KEY, X[::2], 3, init=LOC)
    assert_array_equal(nw.fit_mixture(KEY, X, 3, init=clusters).predict(X), LABELS)


def test_the_order_is_the_best_overall_and_leaves_the_rest_last():
    loc, template = nw.from_angle([0, 35, 100]), nw.from_angle([20, 60])
    fit = nw.MixtureFit(np.array([0.5, 0.3, 0.2]), loc, np.ones(3), *UNUSED)
    # Giving the first template its nearest axis would leave the second a worse one.
    assert_allclose(nw.match_components(fit, template).weights, [0.5, 0.3, 0.2])
    both = jax.jit(jax.vmap(nw.match_components, (None, 0)))(
        fit, np.stack([template, template[::-1]])
    )
    assert_allclose(both.weights, [[0.5, 0.3, 0.2], [0.3, 0.5, 0.2]])
    emptied = dataclasses.replace(fit, weights=np.array([0.5, 0, 0.5]))
    assert_allclose(nw.match_components(emptied, template).weights, [0.5, 0.5, 0])


def test_ovals_that_share_a_mode_are_matched_by_their_other_axes():
    axes, kappa = np.eye(3)[[[0, 1, 2], [0, 2, 1]]], np.array([[0.0, -5, -90]] * 2)
    fit = nw.MixtureFit(np.array([0.6, 0.4]), axes[:, 0], kappa, *UNUSED, axes, family="bingham")
    other = dataclasses.replace(fit, axes=axes[::-1])
    assert_array_equal(nw.match_components(fit, other).axes, other.axes)


def test_a_girdle_is_matched_with_a_girdle_of_another_family():
    axes, kappa = np.eye(3)[[[0, 1, 2], [2, 0, 1]]], np.array([[0.0, -0.2, -80], [0, -80, -80]])
    ovals = nw.MixtureFit(np.array([0.6, 0.4]), axes[:, 0], kappa, *UNUSED, axes, family="bingham")
    rounds = nw.MixtureFit(np.array([0.4, 0.6]), np.eye(3)[[2, 2]], np.array([80.0, -80]), *UNUSED)
    assert_allclose(nw.match_components(ovals, rounds).weights, rounds.weights)


def test_an_empty_reference_takes_nothing_and_a_traced_nan_shows():
    loc = nw.from_angle([0, 25, 90])
    fit = nw.MixtureFit(np.array([0.5, 0.3, 0.2]), loc, np.ones(3), *UNUSED)
    other = nw.MixtureFit(np.array([0.5, 0.5, 0]), nw.from_angle([8, 90, 0]), np.ones(3), *UNUSED)
    assert_allclose(nw.match_components(fit, other).weights, [0.5, 0.2, 0.3])
    assert np.isnan(jax.jit(nw.match_components)(fit, loc * np.nan).loc).all()


@pytest.mark.parametrize("num_fits", [1, 2, 3, 60])
def test_shuffled_responsibilities_are_put_back(num_fits):
    rng = np.random.default_rng(0)
    logits = 2 * rng.normal(size=(300, 4)) + 2 * rng.normal(size=(num_fits, 300, 4))
    orders = rng.permuted(np.tile(np.arange(4), (num_fits, 1)), axis=1)
    shuffled = np.take_along_axis(np.asarray(jax.nn.softmax(logits)), orders[:, None], axis=2)
    for match in (nw.match_responsibilities, jax.jit(nw.match_responsibilities)):
        restored = np.take_along_axis(orders, np.asarray(match(shuffled)), axis=1)
        assert np.all(restored == orders[0])


FIT = nw.MixtureFit(np.ones(3) / 3, LOC, np.ones(3), *UNUSED)


SELECTION = nw.MixtureSelection((3,), "bic", np.zeros(1), np.array(0), (FIT,))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: nw.match_components(FIT, np.eye(4)), "at most 3 axes of 4 coordinates"),
        (lambda: nw.match_components(FIT, np.eye(3)), "but has 3 of 3"),
        (lambda: nw.match_components(FIT, 0 * LOC), "reference has a row of zeros"),
        (lambda: nw.match_components(LOC, FIT), "fit must come from"),
        (lambda: nw.fit_mixture(KEY, X, 3, init=LOC.T), r"axes of shape \(3, 4\), got \(4, 3\)"),
        (lambda: nw.fit_mixture(KEY, X, 3, init=LOC * np.nan), "init contains NaN"),
        (lambda: nw.fit_mixture(KEY, X, 3, init=LOC * 1j), "init is complex"),
        (lambda: nw.fit_mixture(KEY, X, 3, init=SELECTION), "init must be labels.* attribute best"),
        (lambda: nw.match_components(FIT, SELECTION), "got MixtureSelection; pass its attribute"),
        (lambda: nw.match_responsibilities(np.ones((5, 2))), r"shape \(B, n, K\)"),
        (lambda: nw.match_responsibilities(np.full((2, 5, 2), np.nan)), "is NaN"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_matching_responsibilities_holds_no_matrix_of_the_batch():
    rng = np.random.default_rng(0)
    first, is_swapped = rng.dirichlet([0.3, 0.3], 12), rng.random(2000) < 0.5
    batch = np.where(is_swapped[:, None, None], first[:, ::-1], first)
    tracemalloc.start()
    orders = np.asarray(nw.match_responsibilities(batch))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert_array_equal(orders[:, 0], is_swapped != is_swapped[0])
    assert peak < 4 * 2000**2 / 2


@pytest.mark.parametrize("size", [1, 2, 9])
def test_the_traced_assignment_is_the_best(size, dtype):
    gains = np.random.default_rng(0).random((60, size, size)).astype(dtype)
    gains[:30] = gains[:30].round(1)  # with ties
    for gain, order in zip(gains, np.asarray(jax.vmap(best_columns)(gains)), strict=True):
        assert sorted(order) == list(range(size))
        best = gain[linear_sum_assignment(gain, maximize=True)].sum()
        assert_allclose(gain[np.arange(size), order].sum(), best, rtol=1e-5)
