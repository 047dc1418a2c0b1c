"""The Watson law's spherical harmonics, and the convolution of a function with that law."""

import math
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.typing import ArrayLike
from numpy.polynomial import legendre

from numpyro_watson.geometry import dot, full_precision
from numpyro_watson.inputs.arrays import concrete, float_arrays
from numpyro_watson.inputs.checks import (
    check_count,
    is_traced,
    require,
    require_broadcastable,
    spoil_unless,
)
from numpyro_watson.inputs.promotion import usual_promotion
from numpyro_watson.special.batching import in_pieces
from numpyro_watson.special.quadrature import difference
from numpyro_watson.special.watson_rule import Profile

_BATCH = 2048  # of κ at one time, so that memory does not grow with the nodes
_LONGEST_COSINE = 1.001  # a product of unit vectors that were saved to four decimals
_TOO_SHORT = 1e-4  # the first term left out, as a fraction of the function's largest value


@usual_promotion
def watson_harmonics(kappa: ArrayLike, max_degree: int, dim: int = 3) -> Array:
    """E[P_l(μ·x)] for x ~ Watson(μ, κ) in R^dim, at the even degrees l = 0, 2, …, `max_degree`.

    P_l is Legendre's polynomial if `dim` is 3, and otherwise Gegenbauer's, scaled so that
    P_l(1) = 1. The odd degrees have mean zero. With l = 2n and rising factorials, the value is

        κⁿ (1/2)ₙ / (p/2)₂ₙ · M(n + 1/2, 2n + p/2, κ) / M(1/2, p/2, κ).

    One quadrature rule serves every κ, so its errors are absolute, and no formula takes over from
    another.

    Args:
        kappa: finite numbers of either sign, of shape ``(...)``. Differentiable to any order.
        max_degree, dim: whole numbers, which are not traced.

    Returns:
        An array of shape ``(..., max_degree // 2 + 1)``.

    >>> print(*(f"{value:.3f}" for value in watson_harmonics(10.0, 4)))
    1.000 0.839 0.566
    """
    max_degree, dim = check_count("max_degree", max_degree, 0), check_count("dim", dim, 2)
    (kappa,) = float_arrays(kappa=kappa)
    require("kappa", abs(concrete(kappa)) < math.inf, "must be finite")
    return jnp.moveaxis(_harmonics(max_degree // 2, dim, kappa), 0, -1)


@usual_promotion
def watson_convolve(
    function: Callable[[Array], ArrayLike], cos: ArrayLike, kappa: ArrayLike, max_degree: int = 20
) -> Array:
    """E[function(g·x)] for x ~ Watson(μ, κ) in R³, where g is a unit vector and `cos` is g·μ.

    By Funk and Hecke's theorem, the convolution multiplies each of the function's Legendre
    coefficients by one of :func:`watson_harmonics`. It is differentiable in `cos`, in `kappa`, and
    in whatever `function` closes over.

    Args:
        function: written in JAX. It takes one cosine, a scalar, and may return an array that
            broadcasts with `cos` and `kappa`, such as a signal for each b-value.
        cos: from −1 to 1.
        kappa: finite numbers of either sign.
        max_degree: where the series ends. For a stick's signal, exp(−β cos²), an error of 1e-6
            needs a degree of 6 + 7 √β if κ may be large. A call that is not traced warns if the
            first term left out is over 1e-4 of the function's largest value.

    Returns:
        An array of the shape to which the function's value, `cos` and `kappa` broadcast.

    >>> b = jnp.array([0.0, 1.0, 3.0])
    >>> signal = watson_convolve(lambda c: jnp.exp(-1.7 * b * c**2), 0.5, 8.0)
    >>> print(*(f"{value:.3f}" for value in signal))
    1.000 0.670 0.381
    """
    if not callable(function):
        raise ValueError(f"function must be a function of one cosine, got {function!r:.60}")
    num_terms = check_count("max_degree", max_degree, 0) // 2 + 1
    cos, kappa = float_arrays(cos=cos, kappa=kappa)
    require("cos", abs(concrete(cos)) <= _LONGEST_COSINE, "must be from −1 to 1")
    require("kappa", abs(concrete(kappa)) < math.inf, "must be finite")

    nodes = legendre.leggauss(2 * num_terms + 2)[0].astype(cos.dtype)
    (values,) = float_arrays(**{"the function's value": jax.vmap(function)(jnp.asarray(nodes))})
    shapes = {"the function's value": values.shape[1:], "cos": cos.shape, "kappa": kappa.shape}
    require_broadcastable(**shapes)
    require("the function's value", abs(concrete(values)) < math.inf, "must be finite")
    result, left_out = _convolve(values, cos, kappa)
    if not is_traced(left_out) and (worst := np.max(left_out, initial=0)) > _TOO_SHORT:
        warnings.warn(
            f"the series is too short: the first term beyond degree {max_degree} is {worst:.0e} of "
            "the function's largest value; raise max_degree",
            stacklevel=3,
        )
    return result


@jax.jit
def _convolve(values: Array, cos: Array, kappa: Array) -> tuple[Array, Array]:
    """From a function's `values` (N, ...) at Gauss's nodes. Also sizes the first term left out."""
    nodes, weights = legendre.leggauss(len(values))
    degrees = np.arange(0, len(values), 2)
    projection = legendre.legvander(nodes, degrees[-1])[:, ::2] * np.outer(weights, degrees + 0.5)
    coefficients = jnp.tensordot(
        projection.astype(values.dtype), values, (0, 0), precision=full_precision()
    )
    cos = spoil_unless(abs(cos) <= _LONGEST_COSINE, cos)
    result, beyond = _series(coefficients, cos, kappa)
    return result, abs(beyond) / (jnp.max(abs(values), axis=0) + jnp.finfo(values.dtype).tiny)


@jax.custom_jvp
def _series(coefficients: Array, cos: Array, kappa: Array) -> tuple[Array, Array]:
    """The sum of all terms but the last, and that last term at cos = 1."""
    harmonics = _harmonics(len(coefficients) - 1, 3, kappa)
    return _sum_terms(coefficients, harmonics, cos), coefficients[-1] * harmonics[-1]


@partial(_series.defjvp, symbolic_zeros=True)
@usual_promotion
def _series_jvp(primals: Any, tangents: Any) -> Any:
    # Each slope is a series of its own, which is quicker than reversing the recurrence.
    coefficients, cos, kappa = primals
    harmonics, by_kappa = _with_slope(partial(_harmonics, len(coefficients) - 1, 3), kappa)
    value, by_cos = _with_slope(partial(_sum_terms, coefficients, harmonics), cos)
    changes = (
        lambda change: _sum_terms(change, harmonics, cos),
        lambda change: change * by_cos,
        lambda change: change * _sum_terms(coefficients, by_kappa, cos),
    )
    pairs = zip(changes, tangents, strict=True)
    total = sum(change(own) for change, own in pairs if not isinstance(own, SymbolicZero))
    beyond = coefficients[-1] * harmonics[-1]
    return (value, beyond), (jnp.broadcast_to(total, value.shape), jnp.zeros_like(beyond))


def _sum_terms(coefficients: Array, harmonics: Array, cos: Array) -> Array:
    """Σ coefficientₙ · harmonicₙ · P₂ₙ(cos) over all n but the last."""

    def down(n: int) -> float:  # cos² Pₙ = up(n) Pₙ₊₂ + (1 − up(n) − down(n)) Pₙ + down(n) Pₙ₋₂
        return n * (n - 1) / ((2 * n - 1) * (2 * n + 1))

    def up(n: int) -> float:
        return (n + 1) * (n + 2) / ((2 * n + 1) * (2 * n + 3))

    earlier, polynomial, total = jnp.zeros_like(cos), jnp.ones_like(cos), jnp.zeros_like(cos)
    for n, (coefficient, harmonic) in enumerate(zip(coefficients, harmonics[:-1], strict=False)):
        total += coefficient * (harmonic * polynomial)
        later = (cos**2 - (1 - up(2 * n) - down(2 * n))) * polynomial - down(2 * n) * earlier
        earlier, polynomial = polynomial, later * (1 / up(2 * n))
    return total


def _with_slope(function: Callable[[Array], Array], at: Array) -> tuple[Array, Array]:
    """For a function of which each result depends on one entry of `at`."""
    return jax.jvp(function, (at,), (jnp.ones_like(at),))


def _by_quadrature(last: int, dim: int, kappa: Array) -> Array:
    """The harmonics (last + 1, ...) of degrees up to 2 · `last`."""
    # The nodes are held fixed, so κ's derivatives come from the weights alone.
    fixed = lax.stop_gradient(kappa)[..., None]
    profile = Profile(jnp.asarray((dim - 1) / 2, kappa.dtype), fixed)
    # On the circle the polynomials do not fade, and more nodes average out their rounding errors.
    t, s, weight = profile.integrate(*profile.window(), extra_nodes=last * (3 if dim == 2 else 1))
    weight *= jnp.exp((kappa[..., None] - fixed) * difference(t, s, *profile.pivot))
    versine = s / (1 + jnp.sqrt(t))  # 1 − cos, which keeps its digits near the axis

    # Reinsch's form of the recurrence carries P_l − P_(l−1), and so stays accurate near the axis.
    def two_degrees(state: Any, factors: Any) -> Any:
        value, change = state
        for decay, pull in factors:
            change = decay * change - pull * versine * value
            value += change
        return (value, change), dot(weight, state[0])

    degree = np.arange(2 * last + 2)
    decay = degree / np.maximum(degree + dim - 2, 1)
    factors = np.stack([decay, 1 + decay], axis=-1).reshape(-1, 2, 2).astype(kappa.dtype)
    sums = lax.scan(two_degrees, (jnp.ones_like(t), jnp.zeros_like(t)), factors)[1]
    return spoil_unless(jnp.isfinite(kappa), sums / sums[0])


def _in_batches(last: int, dim: int, kappa: Array) -> Array:
    rows = in_pieces(
        lambda own: _by_quadrature(last, dim, own).T, kappa.ravel(), kappa.size, _BATCH
    )
    return rows.T.reshape(last + 1, *kappa.shape)


_with_jvp = jax.custom_jvp(_in_batches, nondiff_argnums=(0, 1))
_harmonics = jax.jit(_with_jvp, static_argnums=(0, 1))


@_with_jvp.defjvp
@usual_promotion
def _harmonics_jvp(last: int, dim: int, primals: Any, tangents: Any) -> Any:
    # Forward mode finds the slopes at once. Reverse mode would store every node's polynomials.
    value, slope = _with_slope(partial(_in_batches, last, dim), *primals)
    return value, slope * tangents[0]
