"""Kummer's function M(a, c, κ), its logarithmic derivative, and the Watson normaliser."""

import math

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from numpyro_watson.geometry import log_sphere_area
from numpyro_watson.inputs.arrays import AnyArray, float_arrays
from numpyro_watson.inputs.checks import Condition, all_hold, require, require_all, spoil_unless
from numpyro_watson.special.beta_rule import beta_rule
from numpyro_watson.special.moments import Moments, Rule, moments, tilt
from numpyro_watson.special.watson_rule import complex_watson_rule, watson_rule
from numpyro_watson.tracing import usual_promotion


@usual_promotion
def log_kummer(a: ArrayLike, c: ArrayLike, kappa: ArrayLike) -> Array:
    """log M(a, c, κ), the logarithm of the confluent hypergeometric function ₁F₁.

    It is the cumulant function of a Beta(a, c − a) variable, and is computed by a fixed
    quadrature rule, so the cost is the same for all arguments. It is differentiable in κ to any
    order. A derivative in a or c raises ``NotImplementedError``.

    Args:
        a, c: parameters with c > a > 0.
        kappa: any real number, or ±∞.

    Returns:
        An array of the arguments' broadcast shape.

    >>> print(f"{log_kummer(1, 2, 1.0):.4f}")  # M(1, 2, κ) = (exp κ − 1) / κ
    0.5413
    """
    return _log_kummer_and_ratio(*_arguments(a, c, kappa))[0]


@usual_promotion
def kummer_ratio(a: ArrayLike, c: ArrayLike, kappa: ArrayLike) -> Array:
    """g(a, c; κ) = M′/M, which rises from 0 through a/c at κ = 0 to 1.

    For a Watson variable in p dimensions, g(1/2, p/2; κ) is the mean of (μ·x)². Arguments, shapes
    and derivatives are as for :func:`log_kummer`.

    >>> print(f"{kummer_ratio(0.5, 1.5, 10.0):.4f}")
    0.8927
    """
    return _log_kummer_and_ratio(*_arguments(a, c, kappa))[1]


@usual_promotion
def log_normalizer(dim: ArrayLike, kappa: ArrayLike) -> Array:
    """log ∫ exp(κ (μ·x)²) dx over the unit sphere in R^dim: the paper's −log c_p(κ).

    Args:
        dim: whole numbers, at least 2.
        kappa: any real number, or ±∞. Differentiable to any order.

    Returns:
        An array of the arguments' broadcast shape.

    >>> print(f"{log_normalizer(3, 0.0):.4f}")  # log 4π
    2.5310
    """
    dim, kappa = float_arrays(dim=dim, kappa=kappa)
    require("dim", _is_dimension(dim), "must be a whole number of at least 2")
    require("kappa", kappa == kappa, "is NaN")
    return _log_normalizer(dim, kappa)


# Below, `num_parts` is the number of real dimensions that an axis spans. It is 2 for a complex
# axis, which may take any phase. `dim` is then twice the number of complex coordinates, and t is
# |μᴴz|².


def watson_moments(dim: int | Array, kappa: Array, num_parts: int = 1) -> Moments:
    """The mean of (μ·x)², and the log-normaliser less :func:`log_ring_area`, for finite κ."""
    return moments(rule_for(num_parts), 1, *watson_shape(dim, kappa, num_parts), kappa)


def log_density(dim: int, kappa: Array, t: Array, s: Array, num_parts: int = 1) -> Array:
    """The Watson log-density where (μ·x)² is t, given s = 1 − t, with κ taken out of both terms."""
    log_integral = watson_moments(dim, kappa, num_parts).log_integral_scaled
    return tilt(kappa, t, s) - (log_integral + log_ring_area(dim, num_parts))


def axis_information(
    dim: int, kappa: Array, g: Array, complement: Array, num_parts: int = 1
) -> Array:
    """One row's Fisher information on each direction in which the axis can turn, given g(κ)."""
    return 2 * jnp.abs(kappa * (g - num_parts * complement / (dim - num_parts)))


def rule_for(num_parts: int) -> Rule:
    return watson_rule if num_parts == 1 else complex_watson_rule


def watson_shape(dim: int | Array, like: Array, num_parts: int = 1) -> tuple[Array, Array]:
    """The Beta parameters a and b of (μ·x)² for uniform x, in the type of `like`."""
    return jnp.asarray(num_parts / 2, like.dtype), jnp.asarray((dim - num_parts) / 2, like.dtype)


def log_ring_area(dim: int | Array, num_parts: int = 1) -> float | Array:
    """The constant in the log-normaliser: each angle has a ring across the axis for each sign."""
    return math.log(2 if num_parts == 1 else 2 * math.pi) + log_sphere_area(dim - num_parts)


def shape_conditions(a: AnyArray, c: AnyArray) -> list[Condition]:
    """c > a > 0."""
    is_greater = (c > a) & (c < math.inf)
    return [
        ("a", a > 0, "must be positive"),
        ("c", is_greater, "must be finite and greater than a"),
    ]


def _arguments(a: ArrayLike, c: ArrayLike, kappa: ArrayLike) -> list[AnyArray]:
    a, c, kappa = float_arrays(a=a, c=c, kappa=kappa)
    require_all(shape_conditions(a, c))
    require("kappa", kappa == kappa, "is NaN")
    return [a, c, kappa]


def _is_dimension(dim: AnyArray) -> AnyArray:
    return (dim >= 2) & (dim < math.inf) & (dim == dim.round())


@jax.jit
def _log_kummer_and_ratio(a: Array, c: Array, kappa: Array) -> tuple[Array, Array]:
    infinite = jnp.isinf(kappa)
    result = moments(beta_rule, 1, a, c - a, jnp.where(infinite, 0, kappa))
    valid = all_hold(shape_conditions(a, c))
    return (
        spoil_unless(valid, jnp.where(infinite, kappa, result.log_integral)),
        spoil_unless(valid, jnp.where(infinite, kappa > 0, result.mean)),
    )


@jax.jit
def _log_normalizer(dim: Array, kappa: Array) -> Array:
    infinite = jnp.isinf(kappa)
    value = watson_moments(dim, jnp.where(infinite, 0, kappa)).log_integral + log_ring_area(dim)
    return spoil_unless(_is_dimension(dim), jnp.where(infinite, kappa, value))
