"""The bounds, the exact inverse, and the paper's theorems about them."""

import jax
import jax.numpy as jnp
import numpy as np
import oracle
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import numpyro_watson as nw
from numpyro_watson.special.beta_rule import beta_rule
from numpyro_watson.special.inverse import halley

pytestmark = pytest.mark.optimised

A, C, KAPPA = oracle.random_points(400)
PARAMETERS = [(0.5, 1.0), (0.5, 1.5), (0.5, 50.0), (3.0, 4.0), (20.0, 200.0)]


def test_the_inverse_is_as_precise_as_r_allows(dtype):
    expected = oracle.reference(A, C, KAPPA)
    eps = np.finfo(dtype).eps
    resolved = expected.complement > 100 * eps
    error = np.abs(nw.inverse_kummer_ratio(A, C, expected.g) - KAPPA)
    assert np.all((error * expected.slope < 32 * eps * expected.g)[resolved])


def test_four_steps_suffice(dtype):
    expected = oracle.reference(A, C, KAPPA)
    arguments = map(jnp.asarray, (A, C - A, expected.g, expected.complement))
    result = jax.jit(halley, static_argnums=0)(beta_rule, *arguments)
    assert result.done.all()
    assert result.steps <= 4


@pytest.mark.slow
@pytest.mark.parametrize(("a", "c"), PARAMETERS)
def test_the_ratio_and_its_inverse_increase(a, c, dtype):
    assert np.all(np.diff(nw.kummer_ratio(a, c, np.sinh(np.linspace(-9, 9, 199)))) > 0)
    assert np.all(np.diff(nw.inverse_kummer_ratio(a, c, np.linspace(0.001, 0.999, 199))) > 0)


@pytest.mark.parametrize(("a", "c"), PARAMETERS)
def test_both_orderings_of_the_bounds(a, c, x64):
    size = np.geomspace(0.5, 10 * c, 20)
    lower, middle, upper = nw.kappa_bounds(a, c, oracle.reference(a, c, size).g)
    assert np.all(np.diff([lower, size, middle, upper], axis=0) > 0)
    lower, middle, upper = nw.kappa_bounds(a, c, oracle.reference(a, c, -size).g)
    assert np.all(np.diff([lower, middle, -size, upper], axis=0) > 0)


def test_closed_forms_are_the_papers(tol):
    a, c, r = 0.5, 16.0, np.array([0.01, 0.02, 0.24, 0.26, 0.9])
    lead = (r * c - a) / (r * (1 - r))
    lower, upper = lead * (1 + (1 - r) / (c - a)), lead * (1 + r / a)
    middle = lead / 2 * (1 + np.sqrt(1 + 4 * (c + 1) * r * (1 - r) / (a * (c - a))))
    close = {"rtol": tol(1e-5, 1e-13)}
    assert_allclose(nw.kappa_bounds(a, c, r), [lower, middle, upper], **close)
    chosen = [upper[0], middle[1], middle[2], lower[3], lower[4]]
    assert_allclose(nw.inverse_kummer_ratio(a, c, r, "sra_karp"), chosen, **close)
    assert_allclose(nw.inverse_kummer_ratio(a, c, r, "bbg"), lead + r / (2 * c * (1 - r)), **close)


def near_zero(a, c, d):
    return d, -a / d + (c - a - 1) + (c - a - 1) * (1 + a) * d / a


def near_the_mean(a, c, d):
    first = c**2 * (1 + c) / (a * (c - a))
    second = c**3 * (1 + c) ** 2 * (2 * a - c) / (a**2 * (c - a) ** 2 * (c + 2))
    return a / c + d, d * (first + second * d)


def near_one(a, c, d):
    return 1 - d, (c - a) / d + 1 - a + (a - 1) * (a - c - 1) * d / (c - a)


@pytest.mark.parametrize(
    ("expansion", "order"), [(near_zero, 2), (near_the_mean, 3), (near_one, 2)]
)
@pytest.mark.parametrize(("a", "c"), [(0.5, 2.5), (3.0, 5.5)])
def test_expansions_have_their_orders_of_error(expansion, order, a, c, x64):
    r, approximation = expansion(a, c, np.array([2.0**-9, 2.0**-10]))
    error = nw.inverse_kummer_ratio(a, c, r) - approximation
    assert np.log2(error[0] / error[1]) == pytest.approx(order, abs=0.1)


@pytest.mark.parametrize(("a", "c"), [*PARAMETERS, (0.3, 0.7)])
def test_the_ends_and_the_uniform_point(a, c, dtype):
    r = np.array([0, a / c, 1])
    for kappa in (
        *nw.kappa_bounds(a, c, r),
        nw.inverse_kummer_ratio(a, c, r),
        nw.inverse_kummer_ratio(a, c, r, "sra_karp"),
    ):
        assert_array_equal(kappa, [-np.inf, 0, np.inf])


@pytest.mark.slow
@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
def test_implicit_derivatives(mode, tol):
    a, c, kappa, step = 0.5, 5.0, np.array([-30, 0, 8, 50]), 1e-4
    at, above, below = (oracle.reference(a, c, kappa + shift) for shift in (0, step, -step))
    first = mode(lambda r: nw.inverse_kummer_ratio(a, c, r))
    assert_allclose(jax.vmap(first)(at.g), 1 / at.slope, rtol=tol(1e-4, 1e-12))
    second = -(above.slope - below.slope) / (2 * step) / at.slope**3
    assert_allclose(jax.jit(jax.vmap(mode(first)))(at.g), second, rtol=tol(1e-3, 1e-7))


def test_an_unknown_method_is_named():
    with pytest.raises(ValueError, match="method must be one of 'exact', 'sra_karp', 'bbg'"):
        nw.inverse_kummer_ratio(0.5, 1.5, 0.5, "newton")
