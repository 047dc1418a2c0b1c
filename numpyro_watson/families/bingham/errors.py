"""Standard errors of the κ, and confidence regions for the axes, of Bingham components.

A component has density proportional to exp(xᵀAx). Its parameters are its log-weight and the entries
of A in the basis of the fitted axes: the p − 1 free κ on the diagonal, and then the entries above
the diagonal, row by row. They are scaled as families/information.py describes.

An off-diagonal entry, divided by the difference between its two κ, is the angle through which those
two axes rotate. The entries are used instead of the angles because the law is an exponential family
in them, so its information stays regular where two κ are equal.

A block is a batch of n rows, and a row's share is its weight times its responsibility.
"""

from functools import partial

import jax.numpy as jnp
import numpy as np
from jax import Array

from numpyro_watson.families.bingham.estimate import exponent
from numpyro_watson.families.components import (
    MAX_CONCENTRATION,
    Parameters,
    coordinates,
    is_at_limit,
)
from numpyro_watson.families.family import Errors, Family
from numpyro_watson.families.information import (
    Information,
    Request,
    covariances,
    curvature_of,
    gather,
    kappa_errors,
    pooled,
    responsibilities,
    scales_for,
)
from numpyro_watson.families.intervals import reach, repulsion
from numpyro_watson.families.regions import BinghamUncertainty, angle_variances, regions
from numpyro_watson.runtime.host import namespace
from numpyro_watson.special.bingham import BinghamMoments, bingham_moments
from numpyro_watson.special.kummer import log_ring_area
from numpyro_watson.tables.blocks import Block
from numpyro_watson.tables.sources import AnyBlocks

_LEAST_BEND = 0.01  # as good as none, and safe to divide by


def _matrix_size(family: Family, size: int, request: Request) -> int:
    return size * family.dim * (family.dim + 1) // 2


def _measure(
    blocks: AnyBlocks, family: Family, parameters: Parameters, request: Request
) -> Information:
    """Compute the log-likelihood, its gradient and the information, in one pass over the table."""
    weights, _, kappa, _ = parameters
    law = bingham_moments(-kappa)
    labelled = jnp.diagonal(_fisher(law), axis1=1, axis2=2)[:, 1:]
    scales = scales_for(weights, labelled, is_at_limit(kappa).any(axis=1), request)
    sums = blocks.sum(_block_terms, parameters, law, scales, request)
    return gather(blocks, weights, scales, request, sums, law.mean)


def _fisher(law: BinghamMoments) -> Array:
    """Return the Fisher information (K, m, m) of one row whose component is known.

    The matrix is diagonal apart from the κ, and is zero for the log-weight.
    """
    dim = law.mean.shape[1]
    first, second = np.triu_indices(dim, 1)
    by_entries = jnp.pad(4 * law.pairs[:, first, second], ((0, 0), (dim, 0)))
    margin = 1, len(first)
    by_kappa = jnp.pad(law.covariance[:, 1:, 1:], ((0, 0), margin, margin))
    return by_kappa + by_entries[:, None] * jnp.eye(dim + len(first), dtype=law.mean.dtype)


def _block_terms(
    block: Block,
    parameters: Parameters,
    law: BinghamMoments,
    scales: Array,
    request: Request,
) -> tuple:
    """Return one block's parts of the mean log-likelihood, its gradient and its `Curvature`."""
    weights, _, kappa, axes = parameters
    dim, cos = kappa.shape[1], coordinates(axes, block.rows)
    level = jnp.log(weights) - (law.log_integral - log_ring_area(dim))
    chance, totals = responsibilities(exponent(kappa, cos) + level[:, None], block, request)
    scatter = jnp.einsum("kin,kjn->kij", cos * (chance * block.weight)[:, None], cos)
    first, second = np.triu_indices(dim, 1)
    # The gradient is taken only in the off-diagonal entries. A mixture's κ are shrunk towards a
    # round shape, so the gradient in them is not zero even at a converged fit.
    slope = scales * jnp.pad(2 * scatter[:, first, second], ((0, 0), (dim, 0)))
    labelled = partial(_labelled, law, scales)
    return (
        totals,
        slope,
        curvature_of(labelled, weights, scales, request, block.weight, chance, cos),
    )


def _labelled(law: BinghamMoments, scales: Array, share: Array, cos: Array) -> tuple[Array, Array]:
    """Return the complete-data gradients and information that `curvature_of` needs."""
    first, second = np.triu_indices(cos.shape[1], 1)
    by_kappa = (cos**2 - law.mean[..., None])[:, 1:]
    parts = jnp.ones_like(cos[:, :1]), by_kappa, 2 * cos[:, first] * cos[:, second]
    known = _fisher(law) * scales[:, :, None] * (scales * jnp.sum(share, axis=1)[:, None])[:, None]
    return scales[:, :, None] * jnp.concatenate(parts, axis=1), known


def _summarise(
    family: Family, parameters: Parameters, measured: Information, prob: float
) -> BinghamUncertainty:
    """Return the κ's errors and intervals, and confidence regions about the first and last axes."""
    xp, (weights, _, kappa, axes) = namespace(measured), parameters
    dim, both = kappa.shape[1], covariances(measured, weights, kappa[:, 1:])
    variances, unit = xp.diagonal(both, axis1=2, axis2=3)[..., 1:dim], measured.scales[:, 1:dim]
    spent = np.arange(1, dim, dtype=kappa.dtype)
    errors, wider = kappa_errors(measured, weights, kappa[:, 1:], variances, spent, 1)
    places = np.zeros((dim, dim), int)
    places[np.triu_indices(dim, 1)] = dim + np.arange(dim * (dim - 1) // 2)
    places, gaps = places + places.T, kappa[:, :, None] - kappa[:, None]

    # A tight coordinate is normal with a variance of −1 / 2κ, so its κ moves as one over a mean of
    # squares. A κ that is tied with the mode's has a symmetric error. `bend` runs between the two.
    squares = measured.own
    bend = 2**0.5 * (1 - squares[:, 1:] / squares[:, :1]).clip(_LEAST_BEND)
    angles = angle_variances(measured, both[0], places, abs(gaps))
    shifts = repulsion(angles, gaps * squares[:, None] / squares[:, :, None], prob)
    shifts = pooled(kappa[:, 1:], measured.scales, shifts[:, 1:] - shifts[:, :1, ::-1])
    length = (unit / bend)[..., None]
    rows = measured.rows_for(weights, kappa[:, 1:]) * measured.request.robust
    steps = (bend * wider)[..., None] * reach(bend * wider, prob, rows[:, None])
    ends = kappa[:, 1:, None] + length - (length - shifts).clip(length / 10) * xp.exp(-steps)

    def about(place: int) -> tuple[Array, Array, Array]:
        others = np.delete(np.arange(dim), place)
        turns, gap = places[place, others], abs(gaps[:, place, others])
        return regions(measured, weights, both[0], turns, gap, axes[:, others], prob, place > 0)

    errors = xp.pad(errors * unit, ((0, 0), (1, 0)))
    ends = xp.pad(ends.clip(-MAX_CONCENTRATION, 0), ((0, 0), (1, 0), (0, 0)))
    return BinghamUncertainty(errors, *about(0), *about(dim - 1), ends)


ERRORS = Errors(_matrix_size, _measure, _summarise)
