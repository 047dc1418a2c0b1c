"""What the two quadrature rules share.

M(a, a + b, κ) = E[exp(κT)] for T ~ Beta(a, b). A rule places weighted nodes on the tilted law,
whose density is proportional to t^(a−1) (1 − t)^(b−1) exp(κt). Throughout, s is 1 − t, carried
beside t so that both keep their relative precision.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

_SERIES_RADIUS = 0.25
_SERIES_TERMS = {4: 4, 8: 11}  # by bytes of a float: the terms fall by a factor of 33 or more


class Nodes(NamedTuple):
    """The tilted law made discrete. The last dimension of t, s and weight runs over nodes."""

    t: Array
    s: Array
    weight: Array
    log_factor: Array  # the integral is exp(log_factor) · Σ weight
    log_factor_scaled: Array  # log_factor − max(κ, 0), computed without cancellation


Rule = Callable[[Array, Array, Array], Nodes]


def log1pmx(x: Array, one_plus_x: Array) -> Array:
    """log(1 + x) − x, to full relative precision near both x = 0 and x = −1."""
    is_small = jnp.abs(x) < _SERIES_RADIUS
    if x.dtype != jnp.float64:
        return jnp.where(is_small, _series(x), jnp.log(one_plus_x) - x)
    # XLA does not vectorise its float64 logarithm, so the series serves throughout. Away from zero,
    # 1 + x is first divided by the power of two that brings it nearest to one.
    bits = lax.bitcast_convert_type(lax.stop_gradient(one_plus_x) * math.sqrt(2), jnp.int64)
    exponent = bits & (2047 << 52)  # jnp.frexp is several times slower without AVX-512
    scale = lax.bitcast_convert_type((2046 << 52) - exponent, x.dtype)  # 2^−power
    power = (exponent >> 52).astype(jnp.int32).astype(x.dtype) - 1023
    y = jnp.where(is_small, x, one_plus_x * scale - 1)
    rest = jnp.where(is_small, 0, y - x + math.log(2) * power)
    return jnp.where(one_plus_x > 0, _series(y) + rest, -jnp.inf)


def _series(x: Array) -> Array:
    """log(1 + x) − x near zero, from log(1 + x) = 2 artanh(z) and x − 2z = xz."""
    z = x / (2 + x)
    series = jnp.zeros_like(z)
    for term in range(_SERIES_TERMS[z.dtype.itemsize], 0, -1):
        series = (series + 2 / (2 * term + 1)) * (z * z)
    return z * (series - x)


def difference(t: Array, s: Array, t_ref: Array, s_ref: Array) -> Array:
    """t − t_ref, taken from the complements s where those are the more precise."""
    return jnp.where(t_ref < s_ref, t - t_ref, s_ref - s)


def log_mean_decay(x: Array) -> Array:
    """log((1 − exp(−x)) / x) for x ≥ 0, with its derivatives at zero."""
    is_small = x < 1e-3  # where the series is exact to rounding
    safe = jnp.where(is_small, 1, x)
    series = x * (x / 24 - 0.5)  # the cubic term is zero
    return jnp.where(is_small, series, jnp.log(-jnp.expm1(-safe) / safe))


def tilt(kappa: Array, t: Array, s: Array) -> Array:
    """The exponent κt less its largest value, max(κ, 0), without cancellation."""
    return jnp.where(kappa > 0, -kappa * s, kappa * t)
