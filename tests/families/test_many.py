"""A very large ``vmap`` of single fits has solvers of its own."""

import jax
import numpy as np
import oracle
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from samples import sine
from scipy.stats import special_ortho_group

import numpyro_watson as nw
from numpyro_watson.families.watson.single import tabulated_solver
from numpyro_watson.special.spectral import jacobi_axes

pytestmark = pytest.mark.default_compiler


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.slow
def test_the_table_inverts_mpmaths_ratio(dim, dtype, tol):
    kappa = np.sinh(np.linspace(-1, 1, 150) * np.arcsinh(9e7))
    kappa = np.concatenate([kappa, np.linspace(-45, 45, 200)])
    log_m, t, s, _ = oracle.reference(0.5, dim / 2, kappa)
    solve = jax.jit(lambda *spread: tabulated_solver(dim, np.dtype(dtype))(kappa < 0, *spread))
    found, fit, *_ = solve(t, s)
    assert_allclose(found, kappa, rtol=tol(1e-5, 1e-13), atol=tol(2e-6, 1e-14))
    modest = kappa < 50  # beyond, the reference itself cancels
    expected = kappa * t - log_m - oracle.log_area(dim)
    assert_allclose(fit[modest], expected[modest], atol=tol(1e-5, 1e-13))


def test_rotations_find_the_extreme_eigenvectors(dtype):
    rng = np.random.default_rng(0)
    values = np.sort(rng.dirichlet([0.2] * 3, 20_000), axis=1)
    values[:6000, 1] = values[:6000, 0] * (1 + np.geomspace(1e-17, 0.1, 6000))
    values[:3000, 2] = values[:3000, 1] * (1 + rng.permutation(np.geomspace(1e-17, 0.1, 3000)))
    frames = special_ortho_group(3, seed=0).rvs(len(values))
    frames[::100] = np.eye(3)
    scatter = np.einsum("nij,nj,nkj->nik", frames, values, frames)
    axes = np.asarray(jax.jit(jax.vmap(jacobi_axes))(scatter), float)
    extremes = np.stack([values.max(axis=1), values.min(axis=1)], axis=1)
    assert np.abs(axes @ scatter - extremes[..., None] * axes).max() < 8 * np.finfo(dtype).eps
    assert_allclose(np.linalg.norm(axes, axis=-1), 1, atol=16 * np.finfo(dtype).eps)


@pytest.mark.slow
@pytest.mark.parametrize(("dim", "kind"), [(2, "auto"), (3, "auto"), (3, "girdle")])
def test_a_large_batch_has_the_results_of_small_ones(dim, kind, dtype, tol):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(5000, 12, dim)) * 10 ** rng.uniform(-2, 0, (5000, 1, dim))
    x = x @ special_ortho_group(dim, seed=0).rvs()
    weight = rng.exponential(size=(5000, 12)) * (np.arange(12) < rng.integers(6, 13, (5000, 1)))
    x[0], x[1, :, 0], x[2, 0], weight[3], x[4, 11], weight[4, 11] = 1, 0, np.nan, 0, np.inf, 0
    fit = jax.jit(jax.vmap(lambda x, w: nw.fit_watson(x, sample_weight=w, kind=kind)))
    parts = [fit(x[i : i + 1000], weight[i : i + 1000]) for i in range(0, 5000, 1000)]
    whole, parts = fit(x, weight), jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)
    assert_array_equal(whole.converged[:5], [True, True, False, False, True])
    assert whole.degenerate[0]
    assert_array_equal(whole.degenerate, parts.degenerate)
    assert_allclose(whole.concentration, parts.concentration, rtol=tol(2e-4, 1e-11))
    # At κ = 10⁸, the rounding of a coordinate shows in the likelihood.
    assert_allclose(whole.log_likelihood, parts.log_likelihood, atol=tol(2e-3, 1e-10))
    assert sine(whole.loc[4:], parts.loc[4:]).max() < tol(2e-3, 1e-10)
