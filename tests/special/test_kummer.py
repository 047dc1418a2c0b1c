import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import oracle
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import numpyro_watson as nw

pytestmark = pytest.mark.optimised

A, C, KAPPA = oracle.random_points(400)


def slope(function):
    return jax.grad(lambda kappa: function(kappa).sum())


def test_the_oracle_agrees_with_mpmaths_own_function():
    for a, c, kappa in [(0.5, 1.5, -30), (0.5, 15, 20), (2, 7, 5000), (0.5, 1.5, -1e6)]:
        m = [mp.hyp1f1(a + k, c + k, kappa) for k in (0, 1)]
        expected = float(mp.log(m[0])), float(m[1] / m[0] * a / c)
        assert_allclose(oracle.reference(a, c, kappa)[:2], expected, rtol=1e-14)


def test_function_ratio_and_slope_match_mpmath(tol):
    expected = oracle.reference(A, C, KAPPA)
    error = np.abs(nw.log_kummer(A, C, KAPPA) - expected.log_m)
    assert np.all(error <= tol(2e-5, 1e-12) * np.maximum(1, np.abs(expected.log_m)))
    assert_allclose(nw.kummer_ratio(A, C, KAPPA), expected.g, rtol=tol(2e-5, 1e-12))
    derivative = slope(lambda kappa: nw.kummer_ratio(A, C, kappa))(KAPPA)
    assert_allclose(derivative, expected.slope, rtol=tol(1e-3, 1e-10))


def test_normalizer_and_two_derivatives_match_mpmath(tol):
    c, kappa = C[A == 0.5], KAPPA[A == 0.5]
    expected = oracle.reference(0.5, c, kappa)
    value = expected.log_m + [oracle.log_area(2 * half) for half in c]
    error = np.abs(nw.log_normalizer(2 * c, kappa) - value)
    assert np.all(error <= tol(2e-5, 1e-12) * np.maximum(1, np.abs(value)))
    first = slope(lambda kappa: nw.log_normalizer(2 * c, kappa))
    assert_allclose(first(kappa), expected.g, rtol=tol(2e-5, 1e-12))
    assert_allclose(slope(first)(kappa), expected.slope, rtol=tol(1e-3, 1e-10))


@pytest.mark.slow
@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
@pytest.mark.parametrize(
    ("function", "a", "c", "skip"),
    [
        (lambda kappa: nw.log_kummer(2.0, 7.0, kappa), 2, 7, 0),
        (lambda kappa: nw.kummer_ratio(0.5, 1.5, kappa), 0.5, 1.5, 1),
        (lambda kappa: nw.log_normalizer(10, kappa), 0.5, 5, 0),
    ],
    ids=["log_kummer", "kummer_ratio", "log_normalizer"],
)
def test_three_derivatives_match_mpmath_at_zero_and_elsewhere(function, a, c, skip, mode, tol):
    points = [-40.0, 0.0, 3.0, 60.0]
    for order in (1, 2, 3):
        function = mode(function)
        with mp.workdps(40):
            expected = [
                float(mp.diff(lambda k: mp.log(mp.hyp1f1(a, c, k)), point, order + skip))
                for point in points
            ]
        actual = jax.jit(jax.vmap(function))(jnp.array(points))
        assert_allclose(actual, expected, rtol=tol(1e-4, 1e-10))


@pytest.mark.parametrize(("a", "c"), [(2**-10, 1), (2**-20, 2), (1 - 2**-12, 1)])
def test_parameters_near_their_limits(a, c, tol):
    kappa = np.array([-1e3, -5, 0, 5, 15, 30, 1e3])
    expected = oracle.reference(a, c, kappa)
    assert_allclose(nw.kummer_ratio(a, c, kappa), expected.g, rtol=tol(2e-5, 1e-12))


def test_limits_at_huge_and_infinite_kappa(dtype):
    kappa = np.array([-np.inf, -1e30, 1e30, np.inf])
    assert_allclose(nw.kummer_ratio(0.5, 1.5, kappa), [0, 0.5e-30, 1, 1], rtol=1e-5)
    log_m = np.array([-np.inf, np.log(np.pi / 4e30) / 2, 1e30, np.inf])
    assert_allclose(nw.log_kummer(0.5, 1.5, kappa), log_m, rtol=1e-5)
    assert_allclose(nw.log_normalizer(3, kappa), log_m + np.log(4 * np.pi), rtol=1e-5)


@pytest.mark.slow
@pytest.mark.default_compiler
def test_a_large_broadcast_matches_the_closed_form(dtype, tol):
    kappa = np.linspace(0.5, 50, 3001)
    value = nw.log_kummer(np.ones((2, 1)), 2, kappa)
    assert (value.shape, value.dtype) == ((2, 3001), dtype)
    assert_allclose(value[1], np.log(np.expm1(kappa) / kappa), rtol=tol(2e-5, 1e-12))
    derivative = slope(lambda kappa: nw.log_kummer(1, 2, kappa))(kappa)
    assert_allclose(derivative, -1 / np.expm1(-kappa) - 1 / kappa, rtol=tol(2e-5, 1e-12))


def test_the_type_follows_the_input(x64):
    assert nw.log_kummer(0.5, 1.5, np.float32(2)).dtype == np.float32
    assert nw.log_normalizer(3, jnp.ones(2, jnp.float16)).dtype == np.float32
    assert nw.kummer_ratio(1, 2, 3).dtype == np.float64


@pytest.mark.slow
def test_derivatives_in_kappa_pass_through_scan(x64):
    def total(kappa):
        def step(value, c):
            return value + nw.log_kummer(0.5, c, kappa), None

        return jax.lax.scan(step, 0.0, jnp.array([1.5, 4.0]))[0]

    expected = oracle.reference(0.5, [1.5, 4], 3).slope.sum()
    assert_allclose(jax.hessian(total)(3.0), expected, rtol=1e-12)


@pytest.mark.parametrize("function", [nw.log_kummer, nw.kummer_ratio, nw.inverse_kummer_ratio])
@pytest.mark.parametrize("argument", [0, 1])
def test_a_derivative_in_a_or_c_raises(function, argument):
    with pytest.raises(NotImplementedError, match="with respect to a, c"):
        jax.grad(function, argument)(0.5, 1.5, 0.7)


@pytest.mark.parametrize(
    ("function", "arguments", "message"),
    [
        (nw.log_kummer, (0.0, 1.0, 1.0), "a must be positive"),
        (nw.kummer_ratio, (2.0, 2.0, 1.0), "c must be finite and greater than a"),
        (nw.log_kummer, (1.0, 2.0, np.nan), "kappa is NaN"),
        (nw.log_normalizer, (1, 1.0), "dim must be a whole number of at least 2"),
        (nw.log_normalizer, (2.5, 1.0), "dim must be a whole number"),
        (nw.kappa_bounds, (0.5, 1.5, 1.1), r"r must lie in \[0, 1\]"),
        (nw.inverse_kummer_ratio, (0.5, 1.5, -0.1), r"r must lie in \[0, 1\]"),
        (nw.inverse_kummer_ratio, (1.5, 0.5, 0.5), "c must be finite and greater than a"),
    ],
)
def test_bad_values_raise_or_give_nan_when_traced(function, arguments, message):
    with pytest.raises(ValueError, match=message):
        function(*arguments)
    assert_array_equal(jax.jit(function)(*arguments), np.nan)


def test_bad_shapes_and_types_are_named():
    with pytest.raises(ValueError, match=r"a \(2,\), c \(\), kappa \(3,\)"):
        nw.log_kummer([1, 2], 3, [1, 2, 3])
    with pytest.raises(ValueError, match="kappa is complex"):
        nw.log_kummer(1, 2, 1j)
