"""Moments of the tilted Beta law, and their derivatives in κ to any order."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from numpyro_watson.special.batching import in_pieces
from numpyro_watson.tracing import usual_promotion

# What the two quadrature rules share.
#
# M(a, a + b, κ) = E[exp(κT)] for T ~ Beta(a, b). A rule places weighted nodes on the tilted law,
# whose density is proportional to t^(a−1) (1 − t)^(b−1) exp(κt). Throughout, s is 1 − t, carried
# beside t so that both keep their relative precision.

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


_BATCH = 2048  # larger inputs run in batches, so that memory does not grow with the nodes


class Moments(NamedTuple):
    log_integral: Array  # log M, up to the rule's constant
    log_integral_scaled: Array  # log_integral − max(κ, 0)
    mean: Array  # g
    complement: Array  # 1 − g
    central: tuple[Array, ...]  # central moments from the second on: g′, g″, then the fourth, ...


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def moments(rule: Rule, order: int, a: Array, b: Array, kappa: Array) -> Moments:
    """Moments up to `order` of Beta(a, b) tilted by exp(κt), for finite κ."""
    shape = jnp.broadcast_shapes(a.shape, b.shape, kappa.shape)
    kappa = jnp.broadcast_to(kappa, shape)
    if kappa.size <= _BATCH:
        return _sum_nodes(rule, order, a, b, kappa)

    def piece(values: list[Any]) -> Moments:
        pairs = zip(values, (a, b, kappa), strict=True)
        return _sum_nodes(rule, order, *(one if own is None else own for own, one in pairs))

    each = [jnp.broadcast_to(v, shape).ravel() if v.ndim else None for v in (a, b, kappa)]
    flat = in_pieces(piece, each, kappa.size, _BATCH)
    return jax.tree.map(lambda leaf: leaf.reshape(shape), flat)


def _sum_nodes(rule: Rule, order: int, a: Array, b: Array, kappa: Array) -> Moments:
    nodes = rule(a, b, kappa)
    total = jnp.sum(nodes.weight, axis=-1)
    weight = nodes.weight / total[..., None]
    mean, complement = jnp.sum(weight * nodes.t, axis=-1), jnp.sum(weight * nodes.s, axis=-1)
    # The larger of the two is rebuilt from the smaller, so they stay in [0, 1] and sum to one.
    mean, complement = (
        jnp.where(mean < complement, mean, 1 - complement),
        jnp.where(mean < complement, 1 - mean, complement),
    )
    deviation = difference(nodes.t, nodes.s, mean[..., None], complement[..., None])
    return Moments(
        nodes.log_factor + jnp.log(total),
        nodes.log_factor_scaled + jnp.log(total),
        mean,
        complement,
        tuple(jnp.sum(weight * deviation**k, axis=-1) for k in range(2, order + 1)),
    )


@partial(moments.defjvp, symbolic_zeros=True)
@usual_promotion
def _moments_jvp(rule: Rule, order: int, primals: Any, tangents: Any) -> tuple[Moments, Moments]:
    # Each derivative is a polynomial in moments of one order more, so the rule recurses.
    refuse_shape_tangents(*tangents[:2])
    value = moments(rule, order + 1, *primals)
    central: tuple[Any, ...] = (1.0, 0.0, *value.central)
    slope = Moments(
        value.mean,
        jnp.where(primals[2] > 0, -value.complement, value.mean),
        central[2],
        -central[2],
        tuple(central[k + 1] - k * central[k - 1] * central[2] for k in range(2, order + 1)),
    )
    tangent = jax.tree.map(lambda leaf: leaf * tangents[2], slope)
    return value._replace(central=value.central[:-1]), tangent


def refuse_shape_tangents(*tangents: Any) -> None:
    """Raise if a custom JVP rule is asked for a derivative in a or c, which it would drop."""
    if not all(isinstance(tangent, SymbolicZero) for tangent in tangents):
        raise NotImplementedError(
            "derivatives with respect to a, c and dim are not implemented; hold them constant, "
            "with jax.lax.stop_gradient if need be"
        )
