"""Moments of the tilted Beta law, and their derivatives in κ to any order."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from numpyro_watson.inputs.promotion import usual_promotion
from numpyro_watson.special.quadrature import Rule, difference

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

    def one(index: Array) -> Moments:
        return _sum_nodes(rule, order, *(pick(value, index) for value in (a, b, kappa)))

    def pick(value: Array, index: Array) -> Array:
        return value if value.ndim == 0 else jnp.broadcast_to(value, shape).ravel()[index]

    flat = lax.map(one, jnp.arange(kappa.size), batch_size=_BATCH)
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
