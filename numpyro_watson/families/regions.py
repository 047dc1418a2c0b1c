"""Confidence ellipses and cones about the axes of components that may be oval."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jax import Array

from numpyro_watson.families.information import Information
from numpyro_watson.families.intervals import as_degrees, cone
from numpyro_watson.geometry import canonical_sign
from numpyro_watson.runtime.host import namespace
from numpyro_watson.runtime.results import Result, Unpacks
from numpyro_watson.special.spectral import by_lapack
from numpyro_watson.special.tails import f_quantile


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class BinghamUncertainty(Result, Unpacks):
    """The errors of Bingham or real angular Gaussian laws. It unpacks as :class:`Uncertainty` does.

    The shapes are for :func:`fit_bingham`'s result. A mixture's have a first dimension of K.

    Attributes:
        concentration_error: one for each concentration. It is zero where that is fixed at zero.
        cone_degrees: the half-angle of a round confidence cone about the mode.
        ellipse_degrees: the half-angles ``(p − 1,)`` of the confidence ellipse, longest first. It
            has the same level as the cone, and less area.
        ellipse_axes: the direction ``(p − 1, p)`` in which each of them runs from the mode.
        normal_cone_degrees, normal_ellipse_degrees, normal_ellipse_axes: the same about the last
            axis, which is a girdle's normal, and so the axis of a fold. At a low rank it is the
            weakest of the fitted axes.
        concentration_interval: the low and the high end ``(p, 2)`` of each concentration's
            confidence interval.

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
    concentration_interval: Any = None  # which formats 2 and 3 did not store

    def __iter__(self) -> Iterator[Array]:
        return iter((self.concentration_error, self.cone_degrees))


def regions(
    measured: Information,
    weights: Array,
    own: Array,
    turns: np.ndarray,
    gaps: Array,
    others: Array,
    prob: float,
    is_normal: bool = False,
    unevenness: float = 1,
) -> tuple[Array, Array, Array]:
    """Return the confidence regions at level `prob` about one axis of each component.

    Args:
        own: the components' scaled covariances (K, m, m).
        turns: the indices (j,) of the parameters that rotate the axis.
        gaps: the change (K, j) in each of those parameters for one radian. It is zero if the two
            axes are tied, when the angle between them is arbitrary.
        others: the directions (K, j, p) towards which they rotate it.
        is_normal: whether the axis is estimated as a girdle's normal is, and not as a mode.
        unevenness: the rows that a sandwich needs to do the work of one, since they pull on the
            axis unequally.

    Returns:
        The cone's half-angle, the ellipse's half-angles, and the ellipse's directions.
    """
    xp, rows, across = namespace(measured), measured.rows_in_each(weights), len(turns)
    unit = measured.scales[:, turns] / xp.maximum(gaps, xp.finfo(gaps.dtype).eps)
    spread = own[:, turns][:, :, turns] * unit[:, :, None] * unit[:, None]
    trace, square = xp.trace(spread, axis1=1, axis2=2), xp.sum(spread**2, axis=(1, 2))
    left = rows - (across if is_normal else 1)
    degrees, closeness = cone(
        trace, square, across, rows, left, is_normal, measured.request.robust, prob
    )

    # The ellipse comes from Hotelling's T², which is exact in the limit of a tight cluster.
    values, directions = by_lapack(xp.nan_to_num(spread, posinf=0))
    rows = rows[:, None] / (unevenness if measured.request.robust else 1)
    spare = rows - across
    quantile = across * f_quantile(across, spare, prob) * rows / spare
    squared_sines = values.clip(0) * quantile
    is_bounded = (closeness[:, None] < 1) & (squared_sines[:, :1] < 1)
    ellipse = as_degrees(squared_sines, is_bounded)
    return degrees, ellipse, canonical_sign(directions @ others)


def angle_variances(measured: Information, own: Array, places: np.ndarray, gaps: Array) -> Array:
    """Return the variances (K, i, j) of the rotations between each component's axes i and j.

    `places` (i, j) are the indices of their parameters, or zero for no rotation. `own` and `gaps`
    (K, i, j) are as for `regions`.
    """
    xp = namespace(measured)
    variances = (xp.diagonal(own, axis1=1, axis2=2) * measured.scales**2)[:, places]
    return variances * (places > 0) / xp.maximum(gaps, xp.finfo(gaps.dtype).eps) ** 2
