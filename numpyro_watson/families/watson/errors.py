"""Standard errors of κ and confidence cones for the axes of Watson components, real or complex.

A component's parameters are its log-weight, κ, and a displacement of its axis μ in each real
coordinate. They are scaled as families/information.py describes. A cap has κ > 0, and a girdle
κ < 0. `num_parts` is 2 for complex rows, which are stored as real vectors of twice the length. A
block is a batch of n rows, and a row's share is its weight times its responsibility.
"""

from functools import partial
from typing import Any

import jax.numpy as jnp
from jax import Array

from numpyro_watson.families.components import Parameters, is_at_limit
from numpyro_watson.families.family import Errors, Family
from numpyro_watson.families.information import (
    Information,
    Request,
    Uncertainty,
    cone_degrees,
    covariances,
    curvature_of,
    gather,
    kappa_errors,
    responsibilities,
    scales_for,
    tied,
)
from numpyro_watson.geometry import times_i
from numpyro_watson.runtime.host import namespace
from numpyro_watson.special.kummer import axis_information, rule_for, watson_shape
from numpyro_watson.special.moments import Moments, moments
from numpyro_watson.special.quadrature import difference, tilt
from numpyro_watson.tables.blocks import Block
from numpyro_watson.tables.sources import AnyBlocks


def _matrix_size(family: Family, size: int, request: Request) -> int:
    """Return the order of the information matrix for `size` components, or 0 if none is needed.

    A single law's information is known in closed form, so it needs a matrix only for robust errors.
    """
    return size * (family.dim + 2) if size > 1 or request.robust else 0


def _measure(
    blocks: AnyBlocks, family: Family, parameters: Parameters, request: Request
) -> Information:
    """Compute the log-likelihood, its gradient and the information, in one pass over the table."""
    (weights, loc, kappa, _), dim, num_parts = parameters, family.dim, family.num_parts
    law = moments(rule_for(num_parts), 2, *watson_shape(dim, kappa, num_parts), kappa)
    by_axis = axis_information(dim, kappa, law.mean, law.complement, num_parts)
    labelled = jnp.column_stack([law.central[0], by_axis[:, None] * jnp.ones_like(loc)])
    scales = scales_for(weights, labelled, is_at_limit(kappa), request)
    sums = blocks.sum(_block_terms, family, parameters, law, scales, request)
    return gather(blocks, weights, scales, sums)


def _block_terms(
    block: Block,
    family: Family,
    parameters: Parameters,
    law: Moments,
    scales: Array,
    request: Request,
) -> tuple:
    """Return one block's parts of the mean log-likelihood, its gradient and its `Curvature`."""
    (weights, loc, kappa, _), rows = parameters, block.rows
    t, s = rows.squared_cos_sin(loc)
    logits = tilt(kappa[:, None], t, s) + (jnp.log(weights) - law.log_integral_scaled)[:, None]
    chance, log_likelihood = responsibilities(logits, block)
    excess = difference(t, s, law.mean[:, None], law.complement[:, None])

    share = chance * block.weight
    pull = rows.scatter_times(share, loc)
    turn = 2 * kappa[:, None] * (pull - loc * jnp.sum(loc * pull, axis=1, keepdims=True))
    slope = scales * jnp.column_stack([0 * kappa, jnp.sum(share * excess, axis=1), turn])
    if not _matrix_size(family, len(loc), request):
        return log_likelihood, slope, None
    columns = block.weight, chance, rows.cos(jnp.eye(family.dim, dtype=loc.dtype)), excess
    labelled = partial(_labelled, family.num_parts, parameters, law, scales)
    return log_likelihood, slope, curvature_of(labelled, weights, scales, request, *columns)


def _real_span(num_parts: int, vectors: Any) -> Any:
    """Return the real vectors (1 or 2, ..., p) that span each axis: μ, and iμ if complex."""
    return namespace(vectors).stack([vectors, times_i(vectors)] if num_parts == 2 else [vectors])


def _labelled(
    num_parts: int,
    parameters: Parameters,
    law: Moments,
    scales: Array,
    share: Array,
    x: Array,
    excess: Array,
) -> tuple[Array, Array]:
    """Return the complete-data gradients and information that `curvature_of` needs.

    `x` (p, n) holds the rows, and `excess` (K, n) is each row's cos² less its expected value. A
    complex row z enters as both z and iz, since |μᴴz|² is the sum of their squared cosines to μ.
    """
    kappa, span, rows = (
        parameters.kappa,
        _real_span(num_parts, parameters.loc),
        _real_span(num_parts, x.T).mT,
    )
    cos = (parameters.loc @ rows)[:, :, None]  # (num_parts, K, 1, n)
    residual = rows[:, None] - jnp.einsum("bki,bkj,ajn->akin", span, span, rows)

    def stacked(*parts: Array) -> Array:
        """Join the parts for the weight, κ and the axis into (..., K, p + 2, n), and scale them."""
        return scales[:, :, None] * jnp.concatenate(parts, axis=-2)

    def products(a: Array, b: Array) -> Array:
        return jnp.einsum("akin,akjn->kij", a * share[:, None], b)

    turn, zero = 2 * kappa[:, None, None] * jnp.sum(cos * residual, axis=0), jnp.zeros_like(cos)
    gradient = stacked(1 + zero[0], excess[:, None], turn)
    # For a row of known component, the Hessian is −Var(cos²) in κ, 2 cos · r between κ and the
    # axis, and 2κ (r rᵀ − cos² P) in the axis. Here P projects orthogonally to the axis, and r is
    # the row's residual, Px.
    across = stacked(zero, zero, residual)
    mixed = products(stacked(zero, cos, 0 * residual), across)
    hessian = 2 * (kappa[:, None, None] * products(across, across) + mixed + mixed.mT)
    projection = jnp.eye(len(x), dtype=x.dtype) - jnp.einsum("aki,akj->kij", span, span)
    bend = jnp.pad(projection, ((0, 0), (2, 0), (2, 0))) * 2 * kappa[:, None, None]
    bend = (bend * products(cos, cos)).at[:, 1, 1].set(law.central[0] * jnp.sum(share, axis=1))
    return gradient, bend * scales[:, :, None] * scales[:, None] - hessian


def _free_slope(parameters: Parameters, measured: Information) -> Array:
    """Return the part of the gradient that must be zero at a maximum.

    The mixing weights are left out, since `equal_weights` may have held them fixed.
    """
    return tied(parameters.kappa[:, None], measured.scales, measured.slope)[:, 1:]


def _summarise(
    family: Family, parameters: Parameters, measured: Information, prob: float
) -> Uncertainty:
    """Turn the information into standard errors of κ and confidence cones at level `prob`."""
    xp, (weights, loc, kappa, _), num_parts = namespace(measured), parameters, family.num_parts
    one, across, scales = xp.ones_like(kappa), family.dim - num_parts, measured.scales
    variance, trace, square = one, across * one, across * one
    if measured.curvature is not None:
        length_and_phase = xp.pad(_real_span(num_parts, loc), ((0, 0), (0, 0), (2, 0)))
        own = covariances(measured, weights, kappa[:, None], length_and_phase)
        variance, axis = own[:, 1, 1], own[:, 2:, 2:]
        trace, square = xp.trace(axis, axis1=1, axis2=2), xp.sum(axis**2, axis=(1, 2))

    # Estimating a tight cap's axis is like estimating a normal mean, and a thin girdle's is like
    # fitting a linear regression. These degrees of freedom make the F quantile exact in those
    # limits.
    rows = measured.rows_in_each(weights)
    spare = rows - xp.where(kappa > 0, one, across // num_parts)
    directions = trace**2 / square if measured.is_robust else across
    freedom = xp.where(kappa > 0, directions, num_parts * one) * spare
    # At κ = 0 the axis is arbitrary and its scale is zero, which gives a cone of 90°.
    unit = xp.where(scales[:, 2] > 0, scales[:, 2] ** 2 * rows / (spare * measured.num_rows), 1)
    cone = cone_degrees(trace * unit, square * unit**2, freedom * (scales[:, 2] > 0), prob)
    coordinates = xp.where(kappa > 0, across, num_parts * one)
    return Uncertainty(kappa_errors(measured, weights, variance, scales[:, 1], coordinates), cone)


ERRORS = Errors(_matrix_size, _measure, _summarise, _free_slope)
