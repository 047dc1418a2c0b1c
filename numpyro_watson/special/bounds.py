"""Closed forms for the solution κ of g(a, c; κ) = r, from section 3.2 of Sra and Karp (2013).

Internal functions take b = c − a and q = 1 − r as arguments of their own, because callers often
know them more precisely than the differences would give.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from numpyro_watson.inputs.arrays import AnyArray, Reals, cast
from numpyro_watson.inputs.checks import Condition, all_hold, require_all, spoil_unless
from numpyro_watson.special.kummer import shape_conditions
from numpyro_watson.tracing import is_traced, usual_promotion


class KappaBounds(NamedTuple):
    """The result of :func:`kappa_bounds`: the paper's L, B and U, each of the arguments' shape.

    >>> lower, middle, upper = kappa_bounds(0.5, 1.5, [0.1, 0.9])
    >>> print(lower < middle, middle < upper)
    [ True  True] [ True  True]
    """

    lower: Array
    middle: Array
    upper: Array


@usual_promotion
def kappa_bounds(a: ArrayLike, c: ArrayLike, r: ArrayLike) -> KappaBounds:
    """Bounds on the κ that solves g(a, c; κ) = r.

    L < κ < B < U for r > a/c, and L < B < κ < U for r < a/c. All are −∞, 0 and +∞ at r = 0, a/c
    and 1.

    Args:
        a, c: parameters with c > a > 0.
        r: values in [0, 1].

    Returns:
        The named tuple ``(lower, middle, upper)``, each of the arguments' broadcast shape.

    >>> [round(float(bound), 2) for bound in kappa_bounds(0.5, 1.5, 0.9)]
    [10.39, 12.62, 26.44]
    """
    return _kappa_bounds(*ratio_arguments(a, c, r))


def ratio_arguments(a: ArrayLike, c: ArrayLike, r: ArrayLike) -> list[AnyArray]:
    """Convert and check the arguments of the equation g(a, c; κ) = r, and add 1 − r."""
    reals = Reals(a=a, c=c, r=r)
    a, c, rounded = reals.elementwise()
    # Rounding to float32 could turn an r just below one, or just above, into one.
    given = rounded if is_traced(rounded) else np.asarray(reals.arrays["r"], float)
    require_all(ratio_conditions(a, c, given))
    return [a, c, rounded, cast(1 - given, rounded.dtype)]


def ratio_conditions(a: AnyArray, c: AnyArray, r: AnyArray) -> list[Condition]:
    return [*shape_conditions(a, c), ("r", (r >= 0) & (r <= 1), "must lie in [0, 1]")]


@jax.jit
def _kappa_bounds(a: Array, c: Array, r: Array, q: Array) -> KappaBounds:
    valid = all_hold(ratio_conditions(a, c, r))
    return KappaBounds(*(spoil_unless(valid, bound) for bound in bounds(a, c - a, r, q)))


def bounds(a: Array, b: Array, r: Array, q: Array) -> KappaBounds:
    """L, B and U of the paper's Theorem 3.2."""
    lead = _leading_term(a, b, r, q)
    return KappaBounds(
        lead * (1 + q / b),
        lead * (1 + jnp.sqrt(1 + 4 * (a + b + 1) * (r / a) * (q / b))) / 2,
        lead * (1 + r / a),
    )


def sra_karp(a: Array, b: Array, r: Array, q: Array) -> Array:
    """The paper's rule of thumb: U for r < a/(2c), B for r < 2a/√c, and L above."""
    lower, middle, upper = bounds(a, b, r, q)
    c = a + b
    return jnp.where(r < a / (2 * c), upper, jnp.where(r < 2 * a / jnp.sqrt(c), middle, lower))


def bbg(a: Array, b: Array, r: Array, q: Array) -> Array:
    """The approximation of Bijral, Breitenbach and Grudic. It is not zero at r = a/c."""
    return _leading_term(a, b, r, q) + r / (2 * (a + b) * q)


def _leading_term(a: Array, b: Array, r: Array, q: Array) -> Array:
    """(rc − a) / (r (1 − r)), and exactly zero where r is a/c to within rounding."""
    gap = r * b - q * a
    rounding = jnp.where(jnp.abs(gap) <= 2 * jnp.finfo(gap.dtype).eps * a, gap, 0)
    # The absolute value makes r = −0.0 give −∞ too.
    return (gap - lax.stop_gradient(rounding)) / jnp.abs(r * q)
