import pickle

import jax
import jax.numpy as jnp
import numpy as np
import numpy_em
import oracle
import pytest
from jax.test_util import check_grads
from numpy.testing import assert_allclose, assert_array_equal
from samples import random_axes, sine, unit, watson

import numpyro_watson as nw

pytestmark = pytest.mark.optimised

WEIGHT = np.random.default_rng(0).exponential(size=300)


@pytest.mark.parametrize("kind", ["auto", "bipolar", "girdle"])
@pytest.mark.parametrize("dim", [3, 20])
def test_the_weighted_estimate_matches_numpy(dim, kind, dtype, tol):
    for kappa in (-40.0 * dim, -3.0, 0.0, 2.0 * dim):
        x = watson(random_axes(dim), kappa, 300)
        lengths = np.geomspace(1e-25, 1e25, 300)[:, None]
        fit = nw.fit_watson(x * lengths, sample_weight=WEIGHT, kind=kind)
        loc, expected = numpy_em.fit_one(x, WEIGHT, kind)
        assert sine(fit.loc, loc) < tol(1e-4, 1e-12)
        assert fit.loc[np.abs(fit.loc).argmax()] > 0
        assert_allclose(fit.concentration, expected, rtol=tol(1e-4, 1e-10))
        log_density = expected * (x @ loc) ** 2 - numpy_em.log_normalizer(dim, expected)
        assert_allclose(fit.log_likelihood, WEIGHT @ log_density, atol=tol(5e-3, 1e-9))
        assert_allclose(fit.distribution.log_prob(x), log_density, atol=tol(2e-3, 1e-9))
        assert (fit.loc.dtype, fit.degenerate) == (dtype, False)


@pytest.mark.parametrize("method", ["sra_karp", "bbg"])
def test_closed_form_methods_use_the_top_eigenvalue(method, x64):
    x = watson(random_axes(3), 8.0, 300)
    expected = nw.inverse_kummer_ratio(0.5, 1.5, np.linalg.eigvalsh(x.T @ x / 300)[-1], method)
    assert_allclose(nw.fit_watson(x, method=method).concentration, expected, rtol=1e-12)


@pytest.mark.parametrize("kappa", [-1e7, 1e7])
def test_extreme_concentrations_keep_their_digits(kappa, tol):
    x = watson(random_axes(3), kappa, 300)
    spread = np.linalg.svd(x, compute_uv=False) ** 2 / 300
    expected = 1 / spread[1:].sum() if kappa > 0 else -0.5 / spread[2]
    assert_allclose(nw.fit_watson(x).concentration, expected, rtol=tol(1e-3, 1e-6))


def test_in_the_plane_the_positive_solution_is_reported(dtype):
    fit = nw.fit_watson(watson(np.array([1.0, 0]), -30.0, 300))
    assert fit.concentration > 0
    assert fit.loc[1] > 0.99


def test_one_repeated_axis_is_at_the_limit_and_flagged(dtype):
    fit = nw.fit_watson(np.outer(np.linspace(-1, 2, 300), [1, 2, 3]))
    assert (fit.concentration, fit.degenerate) == (1e8, True)
    assert np.isfinite(fit.log_likelihood)


@pytest.mark.parametrize("cause", ["centred", "zero column", "few rows count"])
def test_missing_rank_is_a_girdle_only_on_request(cause, dtype):
    x, weight = watson(random_axes(20), 15.0, 300), WEIGHT
    if cause == "centred":
        x -= x.mean(axis=1, keepdims=True)
    elif cause == "zero column":
        x[:, 4] = 0
    else:
        weight = weight * (np.arange(300) < 19)
    auto, girdle = (nw.fit_watson(x, sample_weight=weight, kind=k) for k in ("auto", "girdle"))
    assert not auto.degenerate
    assert_allclose(auto.concentration, numpy_em.fit_one(unit(x), weight, "bipolar")[1], rtol=1e-4)
    assert (girdle.concentration, girdle.degenerate) == (-1e8, True)


@pytest.mark.slow
def test_a_wide_table_needs_no_square_matrix(tol):
    x = watson(random_axes(7000), 9000.0, 64)
    fit = nw.fit_watson(x)
    _, singular, right = np.linalg.svd(x, full_matrices=False)
    assert sine(fit.loc, right[0]) < tol(1e-5, 1e-12)
    g = oracle.reference(0.5, 3500, fit.concentration).g
    assert_allclose(g, singular[0] ** 2 / 64, rtol=tol(1e-5, 1e-12))
    program = jax.make_jaxpr(jax.grad(lambda x: nw.fit_watson(x).loc[0]))(x)
    assert "7000,7000" not in str(program)
    girdle = nw.fit_watson(x, kind="girdle")
    assert girdle.degenerate
    assert np.abs(x @ np.asarray(girdle.loc)).max() < tol(1e-6, 1e-14)


@pytest.mark.slow
def test_ragged_groups_under_vmap(tol):
    sizes, x = [300, 40, 5], np.full((3, 300, 3), np.nan)
    for group, (size, kappa) in enumerate(zip(sizes, [10.0, -20.0, 50.0], strict=True)):
        x[group, :size] = watson(random_axes(3, group), kappa, size)
    weight = np.isfinite(x[..., 0])
    fits = jax.jit(jax.vmap(lambda x, w: nw.fit_watson(x, sample_weight=w)))(x, weight)
    expected = [numpy_em.fit_one(x[g, :n], np.ones(n))[1] for g, n in enumerate(sizes)]
    assert_allclose(fits.concentration, expected, rtol=tol(1e-4, 1e-10))
    assert fits.distribution.batch_shape == (3,)


@pytest.mark.slow
@pytest.mark.parametrize(("shape", "kappa"), [((30, 4), 9.0), ((30, 4), -9.0), ((5, 12), 40.0)])
def test_derivatives_match_finite_differences(shape, kappa, x64):
    @jax.jit
    def estimate(x, weight):
        fit = nw.fit_watson(x, sample_weight=weight)
        return fit.loc, fit.concentration, fit.log_likelihood

    x = watson(random_axes(shape[1]), kappa, shape[0])
    check_grads(estimate, (x, 1 + WEIGHT[: shape[0]]), order=1, eps=1e-6, atol=1e-6, rtol=1e-6)


@pytest.mark.slow
@pytest.mark.release
def test_second_derivatives_match_finite_differences(x64):
    x, direction = watson(random_axes(3), 9.0, 20), random_axes((20, 3), 1)

    def summary(step):
        fit = nw.fit_watson(x + step * direction)
        return fit.loc[0] + fit.concentration

    slope = jax.jit(jax.jacfwd(summary))
    expected = (slope(1e-6) - slope(-1e-6)) / 2e-6
    assert_allclose(jax.jit(jax.grad(slope))(0.0), expected, rtol=1e-6)


def test_the_gradient_survives_equal_eigenvalues_and_ignored_rows(tol):
    x = np.array([[1, 0, 5], [-1, 0, 5], [0, 1, 5], [0, -1, 5], [np.nan] * 3])

    def tilt(x):
        return nw.fit_watson(x, sample_weight=np.array([1, 1, 1, 1, 0])).loc[0]

    gradient = jax.grad(tilt)(x)
    # dμ₀ = dS₀₂ / (λ₂ − λ₀), and moving every row along the first coordinate gives dS₀₂ below.
    d_scatter = np.mean(5 / 26 - 10 * x[:4, 0] ** 2 / 26**2)
    assert_allclose(gradient[:, 0].sum(), d_scatter / (24.5 / 26), rtol=tol(1e-5, 1e-12))
    assert_array_equal(gradient[4], 0)


def test_the_result_is_immutable_and_pickles_and_prints():
    fit = nw.fit_watson(watson(random_axes(3), 8.0, 300))
    assert jax.tree.all(jax.tree.map(jnp.array_equal, pickle.loads(pickle.dumps(fit)), fit))
    assert "\n  degenerate=False,\n" in repr(fit)
    with pytest.raises(AttributeError):
        fit.loc = None


def test_missing_rank_is_seen_in_a_tight_cluster(dtype):
    for seed in range(5):
        x = watson(random_axes(3, seed), 1e7, 300)
        fit = nw.fit_watson(x - x.mean(axis=1, keepdims=True), sample_weight=WEIGHT, kind="girdle")
        assert fit.degenerate


@pytest.mark.slow
@pytest.mark.release
def test_a_batch_taken_in_pieces_has_the_plain_values_and_gradients(x64):
    x = np.random.default_rng(0).normal(size=(2100, 8, 3)) * [1, 2, 4]
    weight = np.arange(8.0)

    def kappa(x):
        return nw.fit_watson(x, sample_weight=weight).concentration

    values, gradients = jax.vmap(kappa)(x), jax.grad(lambda x: jax.vmap(kappa)(x).sum())(x)
    for i in (0, 1500, 2099):
        assert_allclose(values[i], kappa(x[i]), rtol=1e-11)
        assert_allclose(gradients[i], jax.grad(kappa)(x[i]), rtol=1e-8, atol=1e-10)
