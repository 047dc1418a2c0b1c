"""Standard errors of the κ, and confidence regions for the axes, of Bingham components.

A component has density proportional to exp(xᵀAx). Its parameters are its log-weight and the entries
of A in the basis of the fitted axes: the p − 1 free κ on the diagonal, and then the entries above
the diagonal, row by row. They are scaled as families/information.py describes.

An off-diagonal entry, divided by the difference between its two κ, is the angle through which those
two axes rotate. The entries are used instead of the angles because the law is an exponential family
in them, so its information stays regular where two κ are equal.

A block is a batch of n rows, and a row's share is its weight times its responsibility.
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
    """Compute the log-likelihood, its gradient and the information, in one pass over the table."""
    weights, _, kappa, _ = parameters
    law = bingham_moments(-kappa)
    labelled = jnp.diagonal(_fisher(law), axis1=1, axis2=2)[:, 1:]
    scales = scales_for(weights, labelled, is_at_limit(kappa).any(axis=1), request)
    sums = blocks.sum(_block_terms, parameters, law, scales, request)
    return gather(blocks, weights, scales, sums)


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
    chance, log_likelihood = responsibilities(exponent(kappa, cos) + level[:, None], block)
    scatter = jnp.einsum("kin,kjn->kij", cos * (chance * block.weight)[:, None], cos)
    first, second = np.triu_indices(dim, 1)
    # The gradient is taken only in the off-diagonal entries. A mixture's κ are shrunk towards a
    # round shape, so the gradient in them is not zero even at a converged fit.
    slope = scales * jnp.pad(2 * scatter[:, first, second], ((0, 0), (dim, 0)))
    labelled = partial(_labelled, law, scales)
    return (
        log_likelihood,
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


def _free_slope(parameters: Parameters, measured: Information) -> Array:
    """Return the part of the gradient that must be zero at a maximum: all that was measured."""
    return measured.slope


def _summarise(
    family: Family, parameters: Parameters, measured: Information, prob: float
) -> BinghamUncertainty:
    """Return the κ's standard errors, and confidence regions about the first and last axes."""
    xp, (weights, _, kappa, _) = namespace(measured), parameters
    dim, own = kappa.shape[1], covariances(measured, weights, kappa[:, 1:])
    variance = xp.diagonal(own, axis1=1, axis2=2)[:, :dim] * (np.arange(dim) > 0)
    errors = kappa_errors(measured, weights, variance, measured.scales[:, :dim], 1)
    about = partial(_regions, parameters, measured, own, prob)
    return BinghamUncertainty(errors, *about(0), *about(dim - 1))


def _regions(
    parameters: Parameters, measured: Information, own: Array, prob: float, place: int
) -> tuple[Array, Array, Array]:
    """Return the confidence regions about each component's axis with the index `place`.

    `own` (K, m, m) holds the components' scaled covariances. The results are the cone's half-angle,
    the ellipse's half-angles, and the ellipse's directions.
    """
    xp, (weights, _, kappa, axes) = namespace(measured), parameters
    dim, rows = kappa.shape[1], measured.rows_in_each(weights)
    # The axis can rotate towards each of the others. If their κ are equal, that angle is arbitrary.
    first, second = np.triu_indices(dim, 1)
    turns = dim + np.flatnonzero((first == place) | (second == place))
    others, across = np.delete(np.arange(dim), place), dim - 1
    gaps = abs(kappa[:, others] - kappa[:, [place]])
    unit = measured.scales[:, turns] / xp.maximum(gaps, xp.finfo(kappa.dtype).eps)
    spread = own[:, turns][:, :, turns] * unit[:, :, None] * unit[:, None] / measured.num_rows
    trace, square = xp.trace(spread, axis1=1, axis2=2), xp.sum(spread**2, axis=(1, 2))
    # For the degrees of freedom, a mode is treated as a mean in each direction, and a girdle's
    # normal as the slopes of one linear regression.
    left = rows - (across if place else 1)
    bias, freedom = rows / left, left * (1 if place else trace**2 / square)
    cone = cone_degrees(trace * bias, square * bias**2, freedom, prob)

    # The ellipse comes from Hotelling's T², which is exact in the limit of a tight cluster.
    values, directions = by_lapack(xp.nan_to_num(spread, posinf=0))
    spare = (rows - across)[:, None]
    quantile = across * by_scipy(scipy.special.fdtri, across, spare, prob) * rows[:, None] / spare
    ellipse = as_degrees(values.clip(0) * quantile, spare)
    return cone, ellipse, canonical_sign(directions @ axes[:, others])


ERRORS = Errors(_matrix_size, _measure, _free_slope, _summarise)
