"""The errors of Bingham components.

A component's parameters are a log-weight, and the entries of its matrix along its own axes: the
p − 1 free κ, and then those above the diagonal, row by row. Such an entry, over the gap between its
two κ, is the angle by which those axes turn. The law is an exponential family in them, so its
information has no pole where two κ are tied.
"""

import dataclasses
from collections.abc import Iterator
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jax import Array

from numpyro_watson.families.bingham.density import coordinates, exponent
from numpyro_watson.families.components import Parameters, is_at_limit
from numpyro_watson.families.family import Errors, Family
from numpyro_watson.families.information import (
    Information,
    Request,
    as_degrees,
    cone_degrees,
    covariances,
    curvature_of,
    gather,
    kappa_errors,
    responsibilities,
    scales_for,
)
from numpyro_watson.geometry import canonical_sign
from numpyro_watson.runtime.host import by_scipy, namespace
from numpyro_watson.runtime.results import Result
from numpyro_watson.special.bingham import BinghamMoments, bingham_moments
from numpyro_watson.special.kummer import log_ring_area
from numpyro_watson.special.spectral import by_lapack
from numpyro_watson.tables.blocks import Block
from numpyro_watson.tables.sources import AnyBlocks
from numpyro_watson.unpacking import Unpacks


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class BinghamUncertainty(Result, Unpacks):
    """The errors of a Bingham fit. It unpacks and indexes as an :class:`Uncertainty` does.

    The shapes are for :func:`fit_bingham`'s result. A mixture's have a first dimension of K.

    Attributes:
        concentration_error: shape ``(p,)``. The first is zero, as that concentration is.
        cone_degrees: the half-angle of a round confidence cone about the mode.
        ellipse_degrees: the half-angles ``(p − 1,)`` of the confidence ellipse, longest first. It
            has the same level as the cone, and less area.
        ellipse_axes: the direction ``(p − 1, p)`` in which each of them runs from the mode.
        normal_cone_degrees, normal_ellipse_degrees, normal_ellipse_axes: the same about the last
            axis, which is a girdle's normal, and so the axis of a fold.

    >>> from numpyro_watson import Bingham, fit_bingham, uncertainty
    >>> x = Bingham(np.diag([0.0, -6.0, -50.0])).sample(jax.random.key(0), (400,))
    >>> print(uncertainty(x, fit_bingham(x)).ellipse_degrees.round())
    [2. 1.]
    """

    concentration_error: Array
    cone_degrees: Array
    ellipse_degrees: Array
    ellipse_axes: Array
    normal_cone_degrees: Array
    normal_ellipse_degrees: Array
    normal_ellipse_axes: Array

    def __iter__(self) -> Iterator[Array]:
        return iter((self.concentration_error, self.cone_degrees))


def _matrix_size(family: Family, size: int, request: Request) -> int:
    return size * family.dim * (family.dim + 1) // 2


def _measure(
    blocks: AnyBlocks, family: Family, parameters: Parameters, request: Request
) -> Information:
    weights, _, kappa, _ = parameters
    law = bingham_moments(-kappa)
    labelled = jnp.diagonal(_fisher(law), axis1=1, axis2=2)[:, 1:]
    scales = scales_for(weights, labelled, is_at_limit(kappa).any(axis=1), request)
    sums = blocks.sum(_block_terms, parameters, law, scales, request)
    return gather(blocks, weights, scales, sums)


def _fisher(law: BinghamMoments) -> Array:
    """Of a labelled row, (K, m, m). Only the κ are correlated."""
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
    weights, _, kappa, axes = parameters
    dim, cos = kappa.shape[1], coordinates(axes, block.rows)
    level = jnp.log(weights) - (law.log_integral - log_ring_area(dim))
    chance, log_likelihood = responsibilities(exponent(kappa, cos) + level[:, None], block)
    scatter = jnp.einsum("kin,kjn->kij", cos * (chance * block.weight)[:, None], cos)
    first, second = np.triu_indices(dim, 1)
    # Only in the angles, since the pull towards a round shape keeps the κ off their maximum.
    slope = scales * jnp.pad(2 * scatter[:, first, second], ((0, 0), (dim, 0)))
    labelled = partial(_labelled, law, scales)
    return (
        log_likelihood,
        slope,
        curvature_of(labelled, weights, scales, request, block.weight, chance, cos),
    )


def _labelled(law: BinghamMoments, scales: Array, share: Array, cos: Array) -> tuple[Array, Array]:
    first, second = np.triu_indices(cos.shape[1], 1)
    by_kappa = (cos**2 - law.mean[..., None])[:, 1:]
    parts = jnp.ones_like(cos[:, :1]), by_kappa, 2 * cos[:, first] * cos[:, second]
    known = _fisher(law) * scales[:, :, None] * (scales * jnp.sum(share, axis=1)[:, None])[:, None]
    return scales[:, :, None] * jnp.concatenate(parts, axis=1), known


def _free_slope(parameters: Parameters, measured: Information) -> Array:
    """The part that is zero at a maximum."""
    return measured.slope


def _summarise(
    family: Family, parameters: Parameters, measured: Information, prob: float
) -> BinghamUncertainty:
    """The standard errors of the κ, and the regions about each mode and then each last axis."""
    xp, (weights, _, kappa, _) = namespace(measured), parameters
    dim, own = kappa.shape[1], covariances(measured, weights, kappa[:, 1:])
    variance = xp.diagonal(own, axis1=1, axis2=2)[:, :dim] * (np.arange(dim) > 0)
    errors = kappa_errors(measured, weights, variance, measured.scales[:, :dim], 1)
    about = partial(_regions, parameters, measured, own, prob)
    return BinghamUncertainty(errors, *about(0), *about(dim - 1))


def _regions(
    parameters: Parameters, measured: Information, own: Array, prob: float, place: int
) -> tuple[Array, Array, Array]:
    """A cone, an ellipse and its directions, about each component's axis at this `place`."""
    xp, (weights, _, kappa, axes) = namespace(measured), parameters
    dim, rows = kappa.shape[1], measured.rows_in_each(weights)
    # The axis turns towards each of the others. At a tie it is arbitrary.
    first, second = np.triu_indices(dim, 1)
    turns = dim + np.flatnonzero((first == place) | (second == place))
    others, across = np.delete(np.arange(dim), place), dim - 1
    gaps = abs(kappa[:, others] - kappa[:, [place]])
    unit = measured.scales[:, turns] / xp.maximum(gaps, xp.finfo(kappa.dtype).eps)
    spread = own[:, turns][:, :, turns] * unit[:, :, None] * unit[:, None] / measured.num_rows
    trace, square = xp.trace(spread, axis1=1, axis2=2), xp.sum(spread**2, axis=(1, 2))
    # A mode is a mean in each direction, and a girdle's normal the slopes of one regression.
    left = rows - (across if place else 1)
    bias, freedom = rows / left, left * (1 if place else trace**2 / square)
    cone = cone_degrees(trace * bias, square * bias**2, freedom, prob)

    # Hotelling's T², which is exact for a tight set.
    values, directions = by_lapack(xp.nan_to_num(spread, posinf=0))
    spare = (rows - across)[:, None]
    quantile = across * by_scipy(scipy.special.fdtri, across, spare, prob) * rows[:, None] / spare
    ellipse = as_degrees(values.clip(0) * quantile, spare)
    return cone, ellipse, canonical_sign(directions @ axes[:, others])


ERRORS = Errors(_matrix_size, _measure, _free_slope, _summarise)
