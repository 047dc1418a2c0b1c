"""The Watson law's spherical harmonics, and the convolution of a function with that law."""

import math
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.typing import ArrayLike
from numpy.polynomial import legendre

from numpyro_watson.geometry import dot
from numpyro_watson.inputs.arrays import concrete, float_arrays
from numpyro_watson.inputs.checks import check_count, require, require_broadcastable, spoil_unless
from numpyro_watson.special.batching import in_pieces
from numpyro_watson.special.moments import difference
from numpyro_watson.special.watson_rule import Profile
from numpyro_watson.tracing import for_platform, is_traced, usual_promotion

_BATCH = 2048  # of κ at one time, so that memory does not grow with the nodes
_LONGEST_COSINE = 1.001  # a product of unit vectors that were saved to four decimals
_TOLERANCE = 5e-4  # on the estimated error, as a fraction of the function's mean magnitude
_AIM = 0.2  # of that tolerance, where the degree can be chosen
_DEGREES = (20, 30, 44, 64, 96, 140)  # tried in turn; the last serves a stick with β up to 400
# A function whose values are known is read at more cosines than its series needs, in search of any
# narrow feature: at up to this many, about 0.2° apart, and for up to this many values in all.
_MAX_NODES, _MAX_VALUES = 1025, 2**20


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
    function: Callable[[Array], ArrayLike],
    cos: ArrayLike,
    kappa: ArrayLike,
    max_degree: int | None = None,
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
        max_degree: where the series ends. The default is as high as the function needs, from 20 to
            140, or 20 if the function closes over traced values. For a stick's signal,
            exp(−β cos²), an error of 1e-6 at any κ needs a degree of 6 + 7 √β.

    Returns:
        An array of the shape to which the function's value, `cos` and `kappa` broadcast.

    Raises:
        ValueError: if the error would pass 5e-4 of the function's mean magnitude, as for a function
            with a jump. A traced call gives NaN there.

    >>> b = jnp.array([0.0, 1.0, 3.0])
    >>> signal = watson_convolve(lambda c: jnp.exp(-1.7 * b * c**2), 0.5, 8.0)
    >>> print(*(f"{value:.3f}" for value in signal))
    1.000 0.670 0.381
    """
    if not callable(function):
        raise ValueError(f"function must be a function of one cosine, got {function!r:.60}")
    degrees = _DEGREES if max_degree is None else (check_count("max_degree", max_degree, 0),)
    cos, kappa = float_arrays(cos=cos, kappa=kappa)
    require("cos", abs(concrete(cos)) <= _LONGEST_COSINE, "must be from −1 to 1")
    require("kappa", abs(concrete(kappa)) < math.inf, "must be finite")

    with jax.ensure_compile_time_eval():
        for degree in degrees:
            values = _read(function, (degree | 1) + 4, cos.dtype)
            coefficients, unseen = _expand(values, degree // 2 + 1)
            if is_traced(values) or np.all(np.asarray(unseen).sum(axis=0) <= _AIM):
                break
    shapes = {"the function's value": values.shape[1:], "cos": cos.shape, "kappa": kappa.shape}
    require_broadcastable(**shapes)
    result, error = _convolve(coefficients, unseen, cos, kappa)
    if not is_traced(error) and np.any(np.asarray(error) > 1):
        raise ValueError(
            f"function is too narrow or too rough for a series of degree {degree}; raise "
            "max_degree, or if the function has a jump, smooth it or average it over Watson draws"
        )
    return result


@cache
def _lobatto(size: int) -> tuple[np.ndarray, np.ndarray]:
    """The nodes of Lobatto's rule of odd `size`, and their weights in a mean.

    Unlike Gauss's rule, it has nodes at the poles and on the equator, where narrow functions peak.
    """
    nodes, weights = scipy.special.roots_jacobi(size - 2, 1, 1)
    end = 1 / (size * (size - 1))
    return np.r_[-1, nodes, 1], np.r_[end, weights / (2 - 2 * nodes**2), end]


def _read(function: Callable[[Array], ArrayLike], size: int, dtype: np.dtype) -> Array:
    """The function's values (N, ...) at `size` or more of Lobatto's nodes."""
    nodes, eps = _lobatto(size)[0], np.finfo(dtype).eps
    # A formula such as sin(c) / c may fail at exactly 0 or ±1.
    nodes = np.copysign(abs(nodes).clip(eps, 1 - eps), nodes).astype(dtype)
    (values,) = float_arrays(**{"the function's value": jax.vmap(function)(jnp.asarray(nodes))})
    require("the function's value", abs(concrete(values)) < math.inf, "must be finite")
    most = min(_MAX_VALUES * size // max(values.size, 1), _MAX_NODES) | 1
    return (
        jnp.asarray(values) if is_traced(values) or most <= size else _read(function, most, dtype)
    )


@partial(jax.jit, static_argnums=1)
def _expand(values: Array, num_terms: int) -> tuple[Array, Array]:
    """The first even Legendre coefficients (num_terms, ...), and the size (2, ...) of the rest.

    That is the largest later coefficient, and the quadrature's error, in units of the tolerance.
    """
    (nodes, weights), degrees = _lobatto(len(values)), np.arange(0, len(values), 2)
    polynomials = legendre.legvander(nodes, degrees[-1])[:, ::2] * (2 * degrees + 1)
    # The last column measures the odd part, which drops out but for its rounding errors.
    projection = (np.column_stack([polynomials, np.sign(nodes)]).T * weights).astype(values.dtype)
    found = for_platform(jnp.tensordot)(projection, values, 1)
    sizes, count = abs(lax.stop_gradient(found)), len(degrees)
    scale = jnp.maximum(sizes[0] + sizes[-1], sizes[:num_terms].max(axis=0) / (4 * num_terms))
    unit = _TOLERANCE * scale + jnp.finfo(values.dtype).tiny
    # The rule errs by the coefficients at twice its last degree, here extrapolated geometrically.
    # A jump's coefficients oscillate, so each size is the largest of several.
    middle, last = (sizes[:end][-max(count // 6, 2) :].max(0) for end in (count // 2 + 1, count))
    aliased = last * (last / jnp.maximum(middle, last + unit)) ** 2
    return found[:num_terms], jnp.stack([sizes[num_terms:count].max(axis=0), aliased]) / unit


@jax.jit
def _convolve(coefficients: Array, unseen: Array, cos: Array, kappa: Array) -> tuple[Array, Array]:
    """The series, or NaN where its error, which is returned too, is over one."""
    cos = spoil_unless(abs(cos) <= _LONGEST_COSINE, cos)
    result, next_harmonic = _series(coefficients, cos, kappa)
    error = unseen[0] * abs(next_harmonic) + unseen[1]
    return result * jnp.where(error > 1, jnp.nan, 1).astype(result.dtype), error  # its slope too


@jax.custom_jvp
def _series(coefficients: Array, cos: Array, kappa: Array) -> tuple[Array, Array]:
    """The sum of the terms, and the harmonic of the next degree, which has no derivative."""
    harmonics = _harmonics(len(coefficients), 3, kappa)
    return _sum_terms(coefficients, harmonics, cos), harmonics[-1]


@partial(_series.defjvp, symbolic_zeros=True)
@usual_promotion
def _series_jvp(primals: Any, tangents: Any) -> Any:
    # Each slope is a series of its own, which is quicker than reversing the recurrence.
    coefficients, cos, kappa = primals
    harmonics, by_kappa = _with_slope(partial(_harmonics, len(coefficients), 3), kappa)
    value, by_cos = _with_slope(partial(_sum_terms, coefficients, harmonics), cos)
    changes = (
        lambda change: _sum_terms(change, harmonics, cos),
        lambda change: change * by_cos,
        lambda change: change * _sum_terms(coefficients, by_kappa, cos),
    )
    pairs = zip(changes, tangents, strict=True)
    total = sum(change(own) for change, own in pairs if not isinstance(own, SymbolicZero))
    beyond = harmonics[-1]
    return (value, beyond), (jnp.broadcast_to(total, value.shape), jnp.zeros_like(beyond))


def _sum_terms(coefficients: Array, harmonics: Array, cos: Array) -> Array:
    """Σ coefficientₙ · harmonicₙ · P₂ₙ(cos) over the coefficients."""

    def down(n: int) -> float:  # cos² Pₙ = up(n) Pₙ₊₂ + (1 − up(n) − down(n)) Pₙ + down(n) Pₙ₋₂
        return n * (n - 1) / ((2 * n - 1) * (2 * n + 1))

    def up(n: int) -> float:
        return (n + 1) * (n + 2) / ((2 * n + 1) * (2 * n + 3))

    earlier, polynomial, total = jnp.zeros_like(cos), jnp.ones_like(cos), jnp.zeros_like(cos)
    for n, (coefficient, harmonic) in enumerate(zip(coefficients, harmonics, strict=False)):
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
