"""The harmonics against Kummer's series, and the convolution against a grid on the sphere."""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import oracle
import pytest
import scipy.special
from numpy.testing import assert_allclose

import numpyro_watson as nw

KAPPAS = np.array([0, 2**-10, -0.5, 3, -12, 25, -77, 300, -4000, 1e6, -1e8])
DEGREES = np.array([0, 2, 4, 20, 38, 60])


@cache
def exact(dim):
    return np.array([[oracle.harmonic(int(n), dim, kappa) for n in DEGREES] for kappa in KAPPAS])


@pytest.mark.parametrize("dim", [2, 3, pytest.param(1000, marks=pytest.mark.slow)])
def test_harmonics_are_ratios_of_kummers_functions(dim, tol):
    found = nw.watson_harmonics(KAPPAS, 61, dim)
    assert found.shape == (len(KAPPAS), 31)
    assert_allclose(found[:, DEGREES // 2], exact(dim), rtol=0, atol=tol(2e-6, 1e-12))


def test_a_long_batch_is_taken_in_pieces(tol):
    found = nw.watson_harmonics(np.tile(KAPPAS, (300, 1)), 4)
    assert_allclose(found - exact(3)[:, :3], 0, atol=tol(2e-6, 1e-12))


def test_derivatives_at_zero_are_those_of_the_series(tol):
    def harmonics(kappa):
        return nw.watson_harmonics(kappa, 6)

    both = jax.jit(lambda kappa: (jax.jacrev(harmonics)(kappa), jax.hessian(harmonics)(kappa)))
    # The formula begins 2κ/15 + 4κ²/315 at degree 2, and 4κ²/315 at degree 4.
    expected = [[0, 2 / 15, 0, 0], [0, 8 / 315, 8 / 315, 0]]
    assert_allclose(both(0.0), expected, atol=tol(1e-7, 1e-15))


def test_the_slope_in_log_kappa_keeps_its_digits(tol):
    slope = jax.jit(jax.vmap(jax.grad(lambda kappa: nw.watson_harmonics(kappa, 2)[1])))(KAPPAS)
    expected = 1.5 * oracle.reference(0.5, 1.5, KAPPAS).slope
    assert_allclose(slope * KAPPAS, expected * KAPPAS, atol=tol(1e-6, 1e-14))


def on_a_grid(function, cos, kappa):
    """By Gauss's rule in the height of x, and the midpoint rule in its longitude."""
    height, weight = np.polynomial.legendre.leggauss(100)
    across = np.sqrt(1 - height**2) * np.cos((np.arange(40)[:, None] + 0.5) * np.pi / 40)
    mass = jax.nn.softmax(kappa * height**2 + np.log(weight))
    return jnp.mean(function(cos * height + jnp.sqrt(1 - cos**2) * across) @ mass)


def stick(convolve):
    return lambda beta, cos, kappa: convolve(lambda c: jnp.exp(-beta * c**2), cos, kappa)


def test_a_dispersed_stick_has_its_signal(dtype):
    beta, cos, kappa = np.ix_([0, 0.5, 3, 7], np.linspace(-1, 1, 9), [-64.0, 0, 1, 9, 64])
    jax.config.update("jax_enable_x64", True)  # JAX 0.7.0 has no `jax.enable_x64`
    expected = np.asarray(jax.jit(jnp.vectorize(stick(on_a_grid)))(beta, cos, kappa))
    jax.config.update("jax_enable_x64", dtype == np.float64)
    found = stick(nw.watson_convolve)(beta, cos, kappa)
    assert found.dtype == dtype
    assert_allclose(found, expected, rtol=0, atol=1e-6)


@pytest.mark.slow
def test_two_derivatives_in_every_argument(x64):
    def derivatives(convolve):
        def signal(at):  # with an odd part, which drops out
            return convolve(lambda c: jnp.exp(at[0] * (c - c**2)), *at[1:])

        return jax.jit(jax.vmap(lambda at: (jax.grad(signal)(at), jax.hessian(signal)(at))))

    points = np.array([[0.0, 0.3, 0], [1, 0, -5], [1.5, -0.8, 20]])
    pairs = zip(*(derivatives(f)(points) for f in (nw.watson_convolve, on_a_grid)), strict=True)
    for found, expected in pairs:
        assert_allclose(found, expected, atol=1e-7)


@pytest.mark.parametrize("beta", [1, 30])
def test_the_advised_degree_suffices_and_a_third_of_it_is_refused(beta, x64):
    def signal(degree):  # at so large a κ, it is the stick's own
        return nw.watson_convolve(lambda c: jnp.exp(-beta * c**2), cos, 1e12, degree)

    cos, degree = np.linspace(0, 1, 21), int(6 + 7 * beta**0.5)
    assert_allclose(signal(degree), np.exp(-beta * cos**2), rtol=0, atol=1e-6)
    with pytest.raises(ValueError, match=r"too narrow.*raise max_degree"):
        signal(degree // 3)


def test_a_narrow_stick_is_right_where_its_degree_can_be_chosen_and_otherwise_nan(dtype):
    beta, kappa = np.array([[3.0], [68.0]]), np.array([0.0, 10.0, 300.0])
    # Along the axis, the signal is a ratio of Kummer's functions.
    tilted, plain = (oracle.reference(0.5, 1.5, at).log_m for at in (kappa - beta, kappa))
    expected = np.exp(tilted - plain)
    known = jax.jit(lambda kappa: stick(nw.watson_convolve)(beta, 1.0, kappa))
    assert_allclose(known(kappa), expected, rtol=0, atol=1e-5)

    def traced(beta):
        return stick(nw.watson_convolve)(beta, 1.0, kappa)

    value, slope = jax.jit(lambda beta: jax.jvp(traced, (beta,), (beta,)))(beta)
    assert_allclose(value[0], expected[0], rtol=0, atol=1e-6)
    assert np.isnan([value[1], slope[1]]).all()


@pytest.mark.parametrize(("low", "high"), [(np.cos(np.radians(4)), 1), (0, 0.01), (0.44, 0.46)])
def test_a_cone_a_band_or_a_ring_between_the_nodes_is_not_taken_for_zero(low, high):
    def convolve(kappa, low=low):
        return nw.watson_convolve(lambda c: 1.0 * ((low <= c) & (c <= high)), 0.9, kappa, 20)

    with pytest.raises(ValueError, match="too narrow or too rough"):
        convolve(10.0)
    assert np.isnan(jax.jit(convolve)(10.0))
    if high == 1 or low == 0:
        assert np.isnan(jax.jit(convolve)(10.0, low))


def test_an_odd_function_drops_out_and_a_removable_pole_does_no_harm():
    assert_allclose(nw.watson_convolve(jnp.sin, 0.3, 5.0), 0, atol=1e-7)
    found = nw.watson_convolve(lambda c: jnp.sin(c) / c, 0.3, 0.0)
    assert_allclose(found, scipy.special.sici(1)[0], rtol=1e-6)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: nw.watson_harmonics(np.inf, 4), "kappa must be finite"),
        (lambda: nw.watson_harmonics(1.0, -2), "max_degree"),
        (lambda: nw.watson_harmonics(1.0, 4, 1), "dim"),
        (lambda: nw.watson_convolve(0.5, 0.5, 1.0), "function must be"),
        (lambda: nw.watson_convolve(jnp.exp, 30.0, 1.0), "cos must be from"),
        (lambda: nw.watson_convolve(jnp.log, 0.5, 1.0), "function's value must be finite"),
        (lambda: nw.watson_convolve(lambda c: c * np.ones(2), np.zeros(3), 1.0), "broadcast"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_bad_traced_arguments_give_nan():
    convolve = jax.jit(lambda *at: nw.watson_convolve(jnp.square, *at, 2))
    found = convolve(np.array([0.5, 2, 0.5, 0.5]), np.array([0, 0, np.inf, np.nan]))
    assert_allclose(found, [1 / 3, np.nan, np.nan, np.nan], rtol=1e-6)
