"""EM's iterations. Tests share tables of a few shapes, since each new shape compiles."""

import dataclasses
import pickle
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import numpy_em
import pytest
import samples
from numpy.testing import assert_allclose, assert_array_equal
from samples import scrambled, sine
from scipy.special import logsumexp, softmax

import numpyro_watson as nw

pytestmark = pytest.mark.optimised

KEY = jax.random.key(0)
SIZES = (2100, 1400, 701)  # three blocks of rows, the last with padding
DIMS = [3, 12]  # one for each way of taking the M-step


@cache
def table(dim):
    return samples.mixture(dim, (6.0 * dim, -20.0 * dim, 3.0 * dim), SIZES)


def by_weight(fit):
    order = np.argsort(-fit.weights)
    return fit.weights[order], fit.loc[order], fit.concentration[order]


@pytest.mark.parametrize(("dim", "num_iter"), [(3, 0), (3, 1), (3, 8), (12, 0), (12, 1)])
def test_iterations_match_numpy(dim, num_iter, dtype, tol):
    x, labels, _ = table(dim)
    fit = nw.fit_mixture(KEY, x, 3, init=scrambled(labels), max_iter=num_iter, tol=0)
    expected = numpy_em.fit_mixture(x, scrambled(labels), num_iter)
    weights, loc, kappa = by_weight(expected)
    assert_allclose(fit.weights, weights, rtol=tol(1e-4, 1e-9))
    assert_allclose(fit.concentration, kappa, rtol=tol(1e-3, 1e-9))
    assert np.all(sine(fit.loc, loc) < tol(1e-4, 1e-9))
    rounding = tol(3e-5, 1e-10)  # in float32, ε times the largest κ
    assert_allclose(fit.log_likelihood, expected.log_likelihood, atol=len(x) * rounding)
    assert (fit.num_iter, fit.converged, fit.loc.dtype) == (num_iter, False, dtype)


@pytest.mark.parametrize("dim", DIMS)
def test_soft_em_climbs_to_numpys_optimum(dim, tol):
    x, labels, _ = table(dim)
    start = scrambled(labels, 0.7)
    # Above p = 6 a run's last M-step does more than the others, so the ends of ever longer runs
    # need not rise. test_properties.py watches the iterations of one run there.
    path = [
        nw.fit_mixture(KEY, x, 3, init=start, max_iter=i, tol=0).log_likelihood for i in range(30)
    ]
    rises = np.diff(path) if dim <= 6 else np.subtract(path[1:], path[0])
    assert np.all(rises > -len(x) * tol(1e-5, 1e-13))
    fit = nw.fit_mixture(KEY, x, 3, init=start, tol=1e-12)
    assert fit.converged
    expected = numpy_em.fit_mixture(x, start, 150).log_likelihood
    assert_allclose(fit.log_likelihood, expected, atol=len(x) * tol(2e-5, 1e-10))


@pytest.mark.slow
@pytest.mark.parametrize("dim", DIMS)
def test_the_default_call_finds_caps_and_girdles(dim, tol):
    x, labels, loc = table(dim)
    fit = nw.fit_mixture(KEY, x, 3)
    assert (fit.converged, fit.degenerate) == (True, False)
    assert fit.log_likelihood > numpy_em.fit_mixture(x, labels, 0).log_likelihood - 0.1
    assert_array_equal(np.sign(fit.concentration), [1, -1, 1])
    assert np.all(sine(fit.loc, loc) < 0.1)
    assert_array_equal(np.argmax(fit.loc, axis=1), np.argmax(np.abs(fit.loc), axis=1))

    logits = numpy_em.log_joint(x, *(np.asarray(part, float) for part in by_weight(fit)))
    log_density = logsumexp(logits, axis=1)
    assert_allclose(fit.distribution.log_prob(x), log_density, atol=tol(1e-4, 1e-10))
    assert_allclose(fit.responsibilities(-3 * x), softmax(logits, axis=1), atol=tol(1e-4, 1e-10))
    assert_array_equal(fit.predict(x), logits.argmax(axis=1))
    parameters = 3 * (dim - 1) + 3 + 2
    assert_allclose(fit.aic, 2 * parameters - 2 * log_density.sum(), rtol=tol(1e-4, 1e-12))
    assert_allclose(fit.bic - fit.aic, parameters * (np.log(len(x)) - 2), rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("dim", DIMS)
def test_weights_count_as_repeated_rows(dim, x64):
    x, labels, _ = table(dim)
    repeats = np.random.default_rng(0).integers(4, size=len(x))
    padded, start = np.where(repeats[:, None] > 0, x, np.nan), np.where(repeats > 0, labels, -1)
    fit = nw.fit_mixture(KEY, padded, 3, sample_weight=repeats, init=start, max_iter=1, tol=0)
    expected = numpy_em.fit_mixture(x.repeat(repeats, axis=0), labels.repeat(repeats), 1)
    assert_allclose(fit.concentration, by_weight(expected)[2], rtol=1e-9)
    assert_allclose(fit.log_likelihood, expected.log_likelihood, rtol=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("dim", DIMS)
def test_hard_em_ends_at_each_clusters_own_estimate(dim, tol):
    x, labels, _ = table(dim)
    fit = nw.fit_mixture(KEY, x, 3, assignment="hard", init=scrambled(labels), tol=1e-12)
    expected = numpy_em.fit_mixture(x, np.asarray(fit.predict(x)), 0)
    assert fit.converged
    assert_allclose(fit.weights, expected.weights, atol=tol(1e-3, 1e-12))
    assert_allclose(fit.concentration, expected.concentration, rtol=tol(1e-2, 1e-9))
    assert_allclose(fit.log_likelihood, expected.log_likelihood, rtol=tol(1e-4, 1e-10))


@pytest.mark.slow
def test_stochastic_em_draws_labels_by_responsibility_and_keeps_its_best(dtype):
    x, labels, _ = table(3)
    start = nw.fit_mixture(KEY, x, 3, init=scrambled(labels), max_iter=0)
    shares = np.asarray(start.responsibilities(x), float)

    def run(seed, **options):
        key = jax.random.key(seed)
        return nw.fit_mixture(key, x, 3, assignment="stochastic", init=start, **options)

    weights = np.array([run(seed, max_iter=1, tol=0).weights for seed in range(200)])
    spread = np.sqrt(np.sum(shares * (1 - shares), axis=0)) / len(x)
    error = weights.mean(axis=0) - np.sort(shares.mean(axis=0))[::-1]
    assert np.all(np.abs(error) < 4.5 * spread.max() / np.sqrt(200))
    assert np.all(np.abs(weights.std(axis=0) / spread - 1) < 4.5 / np.sqrt(400))
    assert np.all(np.diff([run(0, max_iter=i, tol=0).log_likelihood for i in range(1, 40)]) >= 0)
    fit = run(0)
    assert fit.converged
    assert_allclose(fit.log_likelihood, fit.distribution.log_prob(x).sum(), rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("dim", DIMS)
def test_a_shared_kappa_solves_the_pooled_equation(dim, tol):
    for kappa in (4.0 * dim, -20.0 * dim):
        x, labels, _ = samples.mixture(dim, [kappa] * 3, SIZES)
        fit = nw.fit_mixture(KEY, x, 3, shared_concentration=True, init=labels, max_iter=0)
        scatters = [x[labels == k].T @ x[labels == k] for k in range(3)]
        pooled = np.linalg.eigvalsh(scatters)[:, -1 if kappa > 0 else 0].sum() / len(x)
        assert_allclose(
            fit.concentration, numpy_em.concentration(dim, pooled), rtol=tol(1e-4, 1e-9)
        )
        assert_allclose(fit.aic / 2 + fit.log_likelihood, 3 * (dim - 1) + 1 + 2, rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "dim"), [("bipolar", 3), ("girdle", 12)])
def test_kind_fixes_the_sign(kind, dim, x64):
    x, labels, _ = table(dim)
    fit = nw.fit_mixture(KEY, x, 3, kind=kind, init=labels, max_iter=4, tol=0)
    expected = by_weight(numpy_em.fit_mixture(x, labels, 4, kind))
    assert_allclose(fit.concentration, expected[2], rtol=1e-9)


@pytest.mark.slow
def test_a_closed_form_method_reaches_the_m_step(x64):
    x, labels, _ = table(3)
    fit = nw.fit_mixture(KEY, x, 3, method="bbg", kind="bipolar", init=labels, max_iter=0)
    r = np.linalg.eigvalsh(x[: SIZES[0]].T @ x[: SIZES[0]])[-1] / SIZES[0]
    assert_allclose(fit.concentration[0], (1.5 * r - 0.5) / (r * (1 - r)) + r / (3 * (1 - r)))


@pytest.mark.parametrize("dim", DIMS)
def test_very_sharp_components_keep_their_digits(dim, tol):
    x, labels, _ = samples.mixture(dim, (1e6, -1e6, 3e4), SIZES)
    fit = nw.fit_mixture(KEY, x, 3, init=labels)
    spreads = [np.linalg.svd(x[labels == k])[1] ** 2 / SIZES[k] for k in range(3)]
    caps = [(dim - 1) / 2 / spread[1:].sum() for spread in spreads]
    assert (fit.converged, fit.degenerate) == (True, False)
    assert_allclose(fit.concentration, [caps[0], -0.5 / spreads[1][-1], caps[2]], rtol=1e-3)
    log_likelihood = np.asarray(fit.distribution.log_prob(x), float).sum()
    assert_allclose(fit.log_likelihood, log_likelihood, atol=len(x) * tol(1e-4, 1e-8))


@pytest.mark.slow
def test_a_cap_becomes_a_girdle_when_that_is_better(dtype):
    x, labels, _ = table(12)
    best = nw.fit_mixture(KEY, x, 3, init=labels)
    caps = dataclasses.replace(best, concentration=jnp.maximum(best.concentration, 0))
    assert_allclose(
        nw.fit_mixture(KEY, x, 3, init=caps).concentration, best.concentration, rtol=1e-2
    )


def test_an_unfinished_fit_says_so_and_can_be_resumed(x64):
    x, labels, _ = table(3)
    with pytest.warns(nw.ConvergenceWarning, match="max_iter=3"):
        early = nw.fit_mixture(KEY, x, 3, init=scrambled(labels), max_iter=3)
    assert (early.converged, early.num_iter) == (False, 3)
    resumed = nw.fit_mixture(KEY, x, 3, init=early, max_iter=5, tol=0)
    expected = numpy_em.fit_mixture(x, scrambled(labels), 8).log_likelihood
    assert_allclose(resumed.log_likelihood, expected, rtol=1e-11)
    assert nw.fit_mixture(KEY, x, 3, max_iter=70, tol=0).num_iter == 70


@pytest.mark.parametrize("dim", DIMS)
def test_light_components_are_dropped_lightest_first(dim, dtype):
    x, labels, _ = table(dim)
    for min_weight, kept in [(0.1, 3), (0.25, 2), (0.9, 1)]:
        fit = nw.fit_mixture(KEY, x, 3, init=labels, min_weight=min_weight)
        assert fit.converged
        assert np.all(fit.weights[:kept] >= min_weight)
        assert_array_equal(np.stack([fit.weights, fit.concentration])[:, kept:], 0)
        assert_allclose(fit.weights.sum(), 1, rtol=1e-6)
        assert_allclose(fit.aic / 2 + fit.log_likelihood, kept * (dim + 1) - 1, rtol=1e-3)
        assert fit.predict(x).max() == kept - 1
    assert_allclose(fit.concentration[0], numpy_em.fit_one(x, np.ones(len(x)))[1], rtol=1e-4)


def test_new_values_do_not_compile_again(compilations):
    x, _, _ = table(3)
    other_key = jax.random.key(1)
    jax.jit(lambda x: x + 1)(x)
    assert compilations
    nw.fit_mixture(KEY, x, 3)
    compilations.clear()
    nw.fit_mixture(other_key, x[::-1], 3, max_iter=500, tol=1e-5, min_weight=0.01)
    assert not compilations


@pytest.mark.slow
@pytest.mark.default_compiler
def test_jit_and_vmap_give_the_plain_result(x64):
    x, _, _ = table(12)
    keys, tables = jax.random.split(KEY), np.stack([x, x[::-1, ::-1]])
    fits = jax.jit(jax.vmap(lambda key, x: nw.fit_mixture(key, x, 3)))(keys, tables)
    labels = jax.vmap(lambda fit, x: fit.predict(x))(fits, tables)
    for i in range(2):
        plain = nw.fit_mixture(keys[i], tables[i], 3)
        assert_allclose(fits.concentration[i], plain.concentration, rtol=1e-3)
        assert_array_equal(labels[i], plain.predict(tables[i]))


def test_the_result_pickles_and_prints():
    x, _, _ = table(3)
    fit = nw.fit_mixture(KEY, x, 3)
    assert_array_equal(pickle.loads(pickle.dumps(fit)).predict(x), fit.predict(x))
    assert "\n  converged=True,\n" in repr(fit)


def test_float32_does_not_mistake_a_slow_climb_for_the_top():
    x, _, _ = samples.mixture(3, (2.0, 4.0, 3.0), SIZES)
    start = np.arange(len(x)) % 3
    fit = nw.fit_mixture(KEY, x, 3, init=start, tol=1e-9, max_iter=20_000)
    further = nw.fit_mixture(KEY, x, 3, init=start, tol=0, max_iter=20_000)
    assert (fit.converged, fit.loc.dtype) == (True, np.float32)
    assert_allclose(fit.weights, further.weights, atol=0.01)
