"""The complex law against mpmath, its elementary normaliser, and quadrature."""

import pickle

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import numpyro
import oracle
import pytest
from monte_carlo import SIGMAS, assert_mean, run
from numpy.testing import assert_allclose
from numpyro.distributions import kl_divergence
from samples import complex_axes, complex_watson
from scipy import stats

import numpyro_watson as nw

KAPPAS = np.array([-1e8, -3e4, -800, -20, -0.5, 0, 2**-10, 3, 40, 800, 3e4, 1e8])


def elementary(dim, kappa):
    """log ∫ exp(κ |μᴴz|²) dz = log 2π^p κ^(1−p) (exp κ − its first p − 1 terms)."""
    with mpmath.workdps(150):
        kappa = mpmath.mpf(kappa) or mpmath.mpf("1e-20")
        rest = mpmath.exp(kappa) - sum(kappa**j / mpmath.factorial(j) for j in range(dim - 1))
        return mpmath.log(2 * mpmath.pi**dim * rest / kappa ** (dim - 1))


@pytest.mark.optimised
@pytest.mark.parametrize("dim", [2, 6, 1000])
def test_the_normaliser_and_the_moments_match_mpmath(dim, tol):
    loc, across = np.eye(2, dim) * 1j
    law = nw.ComplexWatson(loc, KAPPAS)
    exact = [oracle.reference(1, dim, kappa) for kappa in KAPPAS]
    log_integral = np.array([each.log_m for each in exact]) + oracle.log_area(2 * dim)
    close = {"rtol": tol(4e-6, 1e-14), "atol": tol(4e-6, 1e-14) * dim}
    assert_allclose(law.log_prob(across), -log_integral, **close)
    assert_allclose(law.log_normalizer, log_integral, **close)
    if dim < 10:  # at the axis, where κ would cancel
        assert_allclose(law.log_prob(loc), [float(k - elementary(dim, k)) for k in KAPPAS], **close)
    close["atol"] = 0
    assert_allclose(law.variance[:, 0], [each.g for each in exact], **close)
    slope = jax.grad(lambda kappa: nw.ComplexWatson(loc, kappa).log_prob(across).sum())
    close["atol"] = tol(2e-7, 3e-16)  # it is sin² less its mean, which are both near one
    assert_allclose(slope(KAPPAS), [-each.g for each in exact], **close)


def test_mass_moments_entropy_and_divergence_match_quadrature(tol):
    # On the sphere in C², |z₁|² is uniform and so is the phase between the coordinates.
    roots, weights = np.polynomial.legendre.leggauss(60)
    t, turn = np.repeat((roots + 1) / 2, 80), np.tile(np.arange(80) * np.pi / 40, 60)
    z = np.column_stack([np.sqrt(t), np.sqrt(1 - t) * np.exp(1j * turn)])
    area = np.repeat(weights, 80) / 160 * 2 * np.pi**2
    p, q = (nw.ComplexWatson(complex_axes(2, seed), k) for seed, k in enumerate([7.0, -4.0]))
    close = {"atol": tol(5e-6, 1e-12)}
    for law, other in [(p, q), (q, p)]:
        log_density = np.asarray(law.log_prob(z), float)
        mass = area * np.exp(log_density)
        assert_allclose(mass.sum(), 1, **close)
        assert_allclose(law.second_moment, (z.T * mass) @ z.conj(), **close)
        assert_allclose(law.entropy(), -mass @ log_density, **close)
        assert_allclose(
            kl_divergence(law, other), mass @ (log_density - other.log_prob(z)), **close
        )
        assert law.log_prob(law.mode) >= log_density.max()
        assert_allclose(law.log_prob(z * np.exp(0.7j)), log_density, **close)


def test_log_prob_keeps_its_digits_and_has_its_closed_form_gradient(tol):
    loc, kappa = complex_axes(5), 1e5
    z = complex_watson(loc, kappa, 50)
    exact = float(kappa - elementary(5, kappa)) - kappa * (1 - abs(z @ loc.conj()) ** 2)
    assert_allclose(nw.ComplexWatson(loc, kappa).log_prob(z), exact, atol=tol(5e-4, 1e-9))
    # JAX gives ∂/∂Re − i ∂/∂Im.
    slope = jax.grad(lambda loc: nw.ComplexWatson(loc, 7.0).log_prob(complex_axes(5, 1)))(loc)
    cos = np.vdot(loc, complex_axes(5, 1))
    expected = 14 * cos.conj() * (complex_axes(5, 1) - cos * loc)
    assert_allclose(slope, expected.conj(), atol=tol(1e-5, 1e-12))


@pytest.mark.parametrize("dim", [2, pytest.param(7, marks=pytest.mark.slow)])
def test_draws_have_the_law(dim, dtype):
    kappas, size = np.array([-1e4, -8, 0, 5, 800, 1e6]), 20_000
    law = nw.ComplexWatson(loc := complex_axes(dim), kappas)
    z = np.asarray(law.sample(jax.random.key(0), (size,)), complex)
    assert law.sample(jax.random.key(0), (size,)).dtype == np.result_type(dtype, np.complex64)
    cos = z @ loc.conj()
    s = np.sum(abs(z - cos[..., None] * loc) ** 2, axis=-1)
    for k, kappa in enumerate(kappas):
        if kappa > 0:
            levels = stats.gamma.cdf(kappa * s[:, k], dim - 1) / stats.gamma.cdf(kappa, dim - 1)
        else:
            t = np.linspace(0, min(1, 40 / max(-kappa, 1)), 100_001)
            cdf = np.cumsum((1 - t) ** (dim - 2) * np.exp(kappa * t))
            levels = np.interp(abs(cos[:, k]) ** 2, t, cdf / cdf[-1])
        assert stats.kstest(levels, "uniform").pvalue > 1e-4
    products = z[..., :, None] * z[..., None, :].conj()
    error = products.std(axis=0) / np.sqrt(size) + 1e-6
    assert np.all(abs(products.mean(axis=0) - law.second_moment) < SIGMAS * error)
    assert np.all(abs((z**2).mean(axis=0)) < SIGMAS / np.sqrt(size))  # no phase is preferred


@pytest.mark.slow
def test_draws_have_the_derivatives_of_their_moments(dtype):
    other = complex_axes(3, 1)

    def law_at(theta):
        loc = jnp.array([0, 1, 1j]) / np.sqrt(2) + theta[0] * jnp.array([1j, 0, 0])
        return nw.ComplexWatson(loc, theta[1])

    def of_draw(theta, key):
        return abs(jnp.vdot(other, law_at(theta).sample(key))) ** 2

    keys = jax.random.split(jax.random.key(0), 4000)
    slopes = jax.jit(jax.vmap(jax.grad(of_draw), (None, 0)))
    of_mean = jax.grad(lambda theta: jnp.vdot(other, law_at(theta).second_moment @ other).real)
    for theta in jnp.array([[0, 6.0], [0, -6.0]]):
        found = np.asarray(slopes(theta, keys))
        assert np.all(abs(found.mean(0) - of_mean(theta)) < SIGMAS * stats.sem(found))


@pytest.mark.slow
def test_nuts_learns_the_axis_and_kappa_from_a_real_site():
    z = complex_watson(loc := complex_axes(3), 20.0, 60)

    def model():
        v = numpyro.sample("v", nw.ProjectiveUniform(6))
        kappa = numpyro.sample("kappa", numpyro.distributions.Gamma(1.0, 0.01))
        numpyro.sample("z", nw.ComplexWatson(v[:3] + 1j * v[3:], kappa).expand([len(z)]), obs=z)

    draws = run(numpyro.infer.NUTS(model), num_samples=1000)
    # A tight law is normal, and with the axis integrated out κ is Gamma((n − 1)(p − 1) + 1, ·).
    values, vectors = np.linalg.eigh(z.T @ z.conj())
    grid = np.linspace(5, 60, 2000)
    log_mass = 120 * np.log(grid) - grid * (60 - values[2] + 0.01) - 2 * np.log(grid)
    mass = np.exp(log_mass - log_mass.max())
    assert_mean(draws["kappa"], mass @ grid / mass.sum())
    assert np.all(abs((draws["v"][:, :3] + 1j * draws["v"][:, 3:]) @ vectors[:, 2].conj()) > 0.98)
    assert abs(np.vdot(loc, vectors[:, 2])) > 0.99


def test_it_batches_and_pickles_and_refuses_bad_input():
    law = nw.ComplexWatson(complex_axes((4, 3)), 2)
    mapped = jax.jit(jax.vmap(lambda loc: nw.ComplexWatson(loc, 2).log_prob(law.loc[0])))
    assert_allclose(mapped(law.loc), pickle.loads(pickle.dumps(law)).log_prob(law.loc[0]), 1e-5)
    assert pickle.loads(pickle.dumps(law.support)) is law.support
    for call, message in [
        (lambda: nw.ComplexWatson([1, 1j], 1.0, validate_args=True), "of unit length"),
        (lambda: nw.ComplexWatson([0, 1j], 1j), "concentration is complex"),
        (lambda: nw.ComplexWatson([1j], 1.0), "p at least 2"),
        (lambda: law.log_prob([1j, 0]), r"shape \(\.\.\., 3\)"),
        (lambda: nw.Watson([0, 1j], 1.0), "see ComplexWatson"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
