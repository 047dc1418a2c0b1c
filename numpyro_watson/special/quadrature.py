"""What the two quadrature rules share.

M(a, a + b, κ) = E[exp(κT)] for T ~ Beta(a, b). A rule places weighted nodes on the tilted law,
whose density is proportional to t^(a−1) (1 − t)^(b−1) exp(κt). Throughout, s is 1 − t, carried
beside t so that both keep their relative precision.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_SERIES_RADIUS = 0.25
_SERIES_TERMS = {4: 5, 8: 11}  # by bytes of a float: the terms fall by a factor of 33 or more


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
    # One series serves throughout, since XLA does not vectorise its float64 logarithm. Away from
    # zero, 1 + x is first divided by the power of two that brings it nearest to one.
    is_small = jnp.abs(x) < _SERIES_RADIUS
    power = jnp.where(is_small, 0, jnp.frexp(lax.stop_gradient(one_plus_x) * math.sqrt(2))[1] - 1)
    y = jnp.where(is_small, x, one_plus_x * _two_to_the(-power, x.dtype) - 1)
    # log(1 + y) = 2 artanh(z), and y − 2z = yz.
    z = y / (2 + y)
    series = jnp.zeros_like(z)
    for term in range(_SERIES_TERMS[z.dtype.itemsize], 0, -1):
        series = (series + 2 / (2 * term + 1)) * (z * z)
    rest = jnp.where(is_small, 0, y - x + math.log(2) * power.astype(x.dtype))
    return jnp.where(one_plus_x > 0, z * (series - y) + rest, -jnp.inf)


def _two_to_the(power: Array, dtype: np.dtype) -> Array:
    info = jnp.finfo(dtype)
    bits = (power.astype(f"int{info.bits}") + (info.maxexp - 1)) << info.nmant
    return lax.bitcast_convert_type(bits, dtype)


def difference(t: Array, s: Array, t_ref: Array, s_ref: Array) -> Array:
    """t − t_ref, taken from the complements s where those are the more precise."""
    return jnp.where(t_ref < s_ref, t - t_ref, s_ref - s)
