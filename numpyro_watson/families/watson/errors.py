"""The errors of Watson components.

A component's parameters are a log-weight, κ, and a shift of its axis.
"""

from functools import partial

import jax.numpy as jnp
from jax import Array

from numpyro_watson.em.assignment import soft
from numpyro_watson.families.information import (
    Information,
    Request,
    cone_degrees,
    covariances,
    curvature_of,
    gather,
    kappa_errors,
    scales_for,
    tied,
)
from numpyro_watson.families.watson.concentration import is_at_limit
from numpyro_watson.families.watson.density import Parameters
from numpyro_watson.runtime.host import namespace
from numpyro_watson.special.kummer import axis_information, watson_shape
from numpyro_watson.special.moments import Moments, moments
from numpyro_watson.special.quadrature import difference, tilt
from numpyro_watson.special.watson_rule import watson_rule
from numpyro_watson.tables.blocks import Block
from numpyro_watson.tables.sources import AnyBlocks


def matrix_size(size: int, dim: int, request: Request) -> int:
    """The order of the information matrix. A single law's is known, unless it may be wrong."""
    return size * (dim + 2) if size > 1 or request.robust else 0


def measure(blocks: AnyBlocks, parameters: Parameters, request: Request) -> Information:
    weights, loc, kappa = parameters
    dim = loc.shape[1]
    law = moments(watson_rule, 2, *watson_shape(dim, kappa), kappa)
    by_axis = axis_information(dim, kappa, law.mean, law.complement)
    labelled = jnp.column_stack([law.central[0], by_axis[:, None] * jnp.ones_like(loc)])
    scales = scales_for(weights, labelled, is_at_limit(kappa), request)
    sums = blocks.sum(_block_terms, parameters, law, scales, request)
    return gather(blocks, weights, scales, sums)


def _block_terms(
    block: Block, parameters: Parameters, law: Moments, scales: Array, request: Request
) -> tuple:
    (weights, loc, kappa), rows = parameters, block.rows
    size, dim = loc.shape
    cos, (t, s) = rows.cos(loc), rows.squared_cos_sin(loc)
    logits = tilt(kappa[:, None], t, s) + (jnp.log(weights) - law.log_integral_scaled)[:, None]
    odds, total, log_likelihood = soft(logits, block, None)
    chance = odds / total
    excess = difference(t, s, law.mean[:, None], law.complement[:, None])

    share = chance * block.weight
    pull = rows.combine(share * cos, dim)
    turn = 2 * kappa[:, None] * (pull - loc * jnp.sum(loc * pull, axis=1, keepdims=True))
    slope = scales * jnp.column_stack([0 * kappa, jnp.sum(share * excess, axis=1), turn])
    if not matrix_size(size, dim, request):
        return log_likelihood, slope, None
    columns = block.weight, chance, rows.cos(jnp.eye(dim, dtype=loc.dtype)), cos, excess
    labelled = partial(_labelled, parameters, law, scales)
    return log_likelihood, slope, curvature_of(labelled, weights, scales, request, *columns)


def _labelled(
    parameters: Parameters,
    law: Moments,
    scales: Array,
    share: Array,
    x: Array,
    cos: Array,
    excess: Array,
) -> tuple[Array, Array]:
    _, loc, kappa = parameters
    residual = x - loc[:, :, None] * cos[:, None]  # (K, p, n)

    def stacked(*parts: Array) -> Array:
        """Scaled values (K, p + 2, n), from those for the weight, for κ and for the axis."""
        return scales[:, :, None] * jnp.concatenate(parts, axis=1)

    def products(a: Array, b: Array) -> Array:
        return jnp.einsum("kin,kjn->kij", a * share[:, None], b)

    one, zero = jnp.ones_like(cos[:, None]), jnp.zeros_like(cos[:, None])
    gradient = stacked(one, excess[:, None], 2 * (kappa[:, None] * cos)[:, None] * residual)
    # A labelled row's Hessian is −g′ in κ, 2 cos · r between κ and the axis, and
    # 2κ (r rᵀ − cos² P) in the axis, for the residual r and the projection P across the axis.
    across = stacked(zero, zero, residual)
    mixed = products(stacked(zero, cos[:, None], 0 * residual), across)
    hessian = 2 * (kappa[:, None, None] * products(across, across) + mixed + mixed.mT)
    projection = jnp.eye(len(x), dtype=loc.dtype) - loc[:, :, None] * loc[:, None]
    bend = jnp.pad(projection, ((0, 0), (2, 0), (2, 0)))
    bend *= (2 * kappa * jnp.sum(share * cos**2, axis=1))[:, None, None]
    bend = bend.at[:, 1, 1].set(law.central[0] * jnp.sum(share, axis=1))
    return gradient, bend * scales[:, :, None] * scales[:, None] - hessian


def free_slope(parameters: Parameters, measured: Information) -> Array:
    """The part that is zero at a maximum. It omits the weights, which `equal_weights` may hold."""
    return tied(parameters.kappa[:, None], measured.scales, measured.slope)[:, 1:]


def summarise(parameters: Parameters, measured: Information, prob: float) -> tuple[Array, ...]:
    """The standard errors of κ, and the cones."""
    xp, (weights, loc, kappa) = namespace(measured), parameters
    one, dim, scales = xp.ones_like(kappa), loc.shape[1], measured.scales
    variance, trace, square = one, (dim - 1) * one, (dim - 1) * one
    if measured.curvature is not None:
        length = xp.pad(loc, ((0, 0), (2, 0)))
        own = covariances(measured, weights, kappa[:, None], length)
        variance, axis = own[:, 1, 1], own[:, 2:, 2:]
        trace, square = xp.trace(axis, axis1=1, axis2=2), xp.sum(axis**2, axis=(1, 2))

    # A tight cap is a normal mean, and a thin girdle a regression. F is exact in those limits.
    rows = measured.rows_in_each(weights)
    spare = rows - xp.where(kappa > 0, one, dim - 1)
    directions = trace**2 / square if measured.is_robust else dim - 1
    freedom = xp.where(kappa > 0, directions, one) * spare
    # An axis with κ = 0 is arbitrary.
    unit = xp.where(scales[:, 2] > 0, scales[:, 2] ** 2 * rows / (spare * measured.num_rows), 1)
    cone = cone_degrees(trace * unit, square * unit**2, freedom * (scales[:, 2] > 0), prob)
    coordinates = xp.where(kappa > 0, dim - 1, one)
    return kappa_errors(measured, weights, variance, scales[:, 1], coordinates), cone
