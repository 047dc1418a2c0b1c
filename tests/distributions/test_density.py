"""Densities, moments and divergences against quadrature and mpmath."""

import jax
import numpy as np
import oracle
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from numpyro.distributions import kl_divergence
from samples import frame, random_axes, sphere_grid, unit, watson

import numpyro_watson as nw

pytestmark = pytest.mark.optimised
OVAL_PAIRS = [
    pytest.param(pair, marks=pytest.mark.slow) for pair in [("matrix", "axes"), (-5, "matrix")]
]


def law(dim, kappa, seed=0):
    if kappa == "matrix":
        return nw.Bingham(8 * np.random.default_rng(seed).normal(size=(dim, dim)))
    if kappa == "axes":
        return nw.Bingham.from_axes(frame(dim, seed)[1:], [-40.0, 6.0][: dim - 1])
    return nw.ProjectiveUniform(dim) if kappa is None else nw.Watson(random_axes(dim, seed), kappa)


@pytest.mark.parametrize(
    "kappa",
    [-60.0, -2.0, 0.0, None, 0.3, 40.0, "matrix", pytest.param("axes", marks=pytest.mark.slow)],
)
@pytest.mark.parametrize("dim", [2, 3])
def test_total_mass_moments_and_entropy_match_quadrature(dim, kappa, tol):
    x, weight = sphere_grid(dim)
    d = law(dim, kappa)
    log_density = np.asarray(d.log_prob(x), float)
    mass = weight * np.exp(log_density)
    close = {"atol": tol(5e-6, 1e-12), "rtol": 0}
    assert_allclose(mass.sum(), 1, **close)
    assert_allclose(d.mean, mass @ x, **close)
    assert_allclose(d.variance, mass @ x**2, **close)
    assert_allclose(d.second_moment, (x.T * mass) @ x, **close)
    assert_allclose(d.entropy(), -mass @ log_density, **close)
    assert_array_equal(d.log_prob(-x), d.log_prob(x))


@pytest.mark.parametrize(
    "kappas", [(8, 3), (-20, 5), (5, -20), (6, None), (None, -9), (None, None), *OVAL_PAIRS]
)
@pytest.mark.parametrize("dim", [2, 3])
def test_kl_divergence_matches_quadrature(dim, kappas, tol):
    x, weight = sphere_grid(dim)
    p, q = law(dim, kappas[0], 1), law(dim, kappas[1], 2)
    log_p, log_q = (np.asarray(d.log_prob(x), float) for d in (p, q))
    expected = (weight * np.exp(log_p)) @ (log_p - log_q)
    assert_allclose(kl_divergence(p, q), expected, atol=tol(2e-5, 1e-11))
    assert 0 <= kl_divergence(p, p) < tol(1e-5, 1e-13)


@pytest.mark.parametrize("kappa", [-1e5, 1e5, 150.0])
@pytest.mark.parametrize("dim", [2, 3, 300])
def test_log_prob_keeps_its_digits_at_large_concentration(dim, kappa, tol):
    loc = random_axes(dim).astype(np.float32)
    x = watson(unit(loc), kappa, 200).astype(np.float32)
    exact = kappa * (unit(x) @ unit(loc)) ** 2
    exact -= oracle.reference(0.5, dim / 2, kappa).log_m + oracle.log_area(dim)
    actual = nw.Watson(loc.astype(float), kappa).log_prob(x.astype(float))
    # In float32, 1 − cos² would be wrong by 0.01 or more.
    assert_allclose(actual, exact, atol=tol(3e-4, 1e-9), rtol=tol(1e-6, 0))


@pytest.mark.parametrize("kappa", [-7.0, 0.0, 7.0])
def test_the_score_has_its_closed_form(kappa, tol):
    loc, x = random_axes((2, 5))

    def log_prob(loc, kappa):
        return nw.Watson(loc, kappa).log_prob(x)

    expected, cos = oracle.reference(0.5, 2.5, kappa), loc @ x
    by_loc, by_kappa = jax.grad(log_prob, (0, 1))(loc, kappa)
    close = {"atol": tol(1e-5, 1e-12)}
    assert_allclose(by_loc, 2 * kappa * cos * (x - cos * loc), **close)
    assert_allclose(by_kappa, cos**2 - expected.g, **close)
    assert_allclose(jax.hessian(log_prob, 1)(loc, kappa), -expected.slope, **close)


def test_in_the_plane_a_girdle_is_a_cap_about_the_other_axis(tol):
    x = random_axes((20, 2))
    cap, girdle = nw.Watson([0.6, 0.8], 12.0), nw.Watson([-0.8, 0.6], -12.0)
    assert_allclose(cap.log_prob(x), girdle.log_prob(x), atol=tol(1e-5, 1e-12))
