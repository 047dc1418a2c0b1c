from functools import partial

import jax
import numpy as np
import pytest
import samples
from numpy.testing import assert_allclose, assert_array_equal

import numpyro_watson as nw

KEY = jax.random.key(0)
X, _, _ = samples.mixture(4, (30.0, -80.0, 50.0), (200, 140, 80))


def test_bic_finds_the_planted_number(dtype):
    selection = nw.select_mixture(KEY, X, range(1, 6), tol=1e-5)
    assert [len(fit.weights) for fit in selection.fits] == [1, 2, 3, 4, 5]
    assert selection.best is selection.fits[2]
    assert_array_equal(selection.scores, [fit.bic for fit in selection.fits])
    assert_allclose(selection.fits[0].log_likelihood, nw.fit_watson(X).log_likelihood, rtol=1e-5)
    for fit in selection.fits:
        assert_allclose(fit.log_likelihood, fit.distribution.log_prob(X).sum(), rtol=1e-4)
    assert "fits=<5 of MixtureFit>" in repr(selection)


def test_a_degenerate_candidate_never_wins(dtype):
    x = np.tile(np.eye(4)[:2] + 0.3, (210, 1))
    selection = nw.select_mixture(KEY, x, np.array([5, 2, 1]), criterion="aic")
    assert_array_equal(selection.scores, [fit.aic for fit in selection.fits])
    assert selection.scores[1] < selection.scores[2]
    assert (selection.best_index, selection.best.degenerate) == (2, False)


def test_under_jit_the_best_is_padded():
    best = jax.jit(lambda x: nw.select_mixture(KEY, x, [3, 5], tol=1e-5).best)(X)
    assert_array_equal(np.sign(best.concentration), [1, -1, 1, 0, 0])
    assert_array_equal(best.weights[3:], 0)


@pytest.mark.parametrize(
    ("candidates", "options", "message"),
    [
        (3, {}, "candidates must be a sequence"),
        ([], {}, "candidates is empty"),
        ([0, 1], {}, "each of candidates must be at least 1"),
        ([421], {}, "x has only 420 rows"),
        ([2], {"criterion": "icl"}, "criterion must be one of"),
        ([2], {"sample_weight": np.full(420, 1 / 420), "sampling_weights": False}, "sums to 1,"),
        ([2], {"init": np.zeros(420, int)}, "init must name a strategy"),
    ],
)
def test_bad_arguments_are_named(candidates, options, message):
    with pytest.raises(ValueError, match=message):
        nw.select_mixture(KEY, X, candidates, **options)


def test_an_unknown_option_is_not_ignored():
    with pytest.raises(TypeError, match="maxiter"):
        nw.select_mixture(KEY, X, [2], maxiter=3)


def test_the_largest_candidate_wins_with_a_warning():
    with pytest.warns(UserWarning, match="2, is the largest that was tried"):
        nw.select_mixture(KEY, X, [1, 2], tol=1e-5)


def test_weights_that_cannot_be_counts_are_taken_in_proportion():
    weight = np.random.default_rng(0).uniform(1, 4, len(X))
    select = partial(nw.select_mixture, KEY, X, range(2, 6), tol=1e-5)
    kish = weight * weight.sum() / (weight @ weight)
    expected = select(sample_weight=kish, sampling_weights=False)
    for scale in (1e-6, 1e6):
        found = select(sample_weight=scale * weight)
        assert found.best_index == expected.best_index == 1
        assert_allclose(found.best.bic, expected.best.bic, rtol=1e-4)
        alone = nw.fit_mixture(KEY, X, 3, sample_weight=scale * weight, tol=1e-5)
        assert_allclose((alone.aic, alone.bic), (found.best.aic, found.best.bic), rtol=1e-4)
    errors = nw.uncertainty(X, found.best, sample_weight=scale * weight)
    assert np.isfinite(errors).all()
