"""Confidence ellipses and cones about the axes of components that may be oval."""

import dataclasses
from collections.abc import Iterator

import jax
import numpy as np
import scipy.special
from jax import Array

from numpyro_watson.families.information import Information, as_degrees, cone_degrees
from numpyro_watson.geometry import canonical_sign
from numpyro_watson.runtime.host import by_scipy, namespace
from numpyro_watson.runtime.results import Result
from numpyro_watson.special.spectral import by_lapack
from numpyro_watson.unpacking import Unpacks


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


def regions(
    measured: Information,
    weights: Array,
    own: Array,
    turns: np.ndarray,
    gaps: Array,
    others: Array,
    prob: float,
    is_normal: bool = False,
) -> tuple[Array, Array, Array]:
    """Return the confidence regions at level `prob` about one axis of each component.

    Args:
        own: the components' scaled covariances (K, m, m).
        turns: the indices (j,) of the parameters that rotate the axis.
        gaps: the change (K, j) in each of those parameters for one radian. It is zero if the two
            axes are tied, when the angle between them is arbitrary.
        others: the directions (K, j, p) towards which they rotate it.
        is_normal: whether the axis is estimated as a girdle's normal is, and not as a mode.

    Returns:
        The cone's half-angle, the ellipse's half-angles, and the ellipse's directions.
    """
    xp, rows, across = namespace(measured), measured.rows_in_each(weights), len(turns)
    unit = measured.scales[:, turns] / xp.maximum(gaps, xp.finfo(gaps.dtype).eps)
    spread = own[:, turns][:, :, turns] * unit[:, :, None] * unit[:, None] / measured.num_rows
    trace, square = xp.trace(spread, axis1=1, axis2=2), xp.sum(spread**2, axis=(1, 2))
    # For the degrees of freedom, a mode is treated as a mean in each direction, and a girdle's
    # normal as the slopes of one linear regression.
    left = rows - (across if is_normal else 1)
    bias, freedom = rows / left, left * (1 if is_normal else trace**2 / square)
    cone = cone_degrees(trace * bias, square * bias**2, freedom, prob)

    # The ellipse comes from Hotelling's T², which is exact in the limit of a tight cluster.
    values, directions = by_lapack(xp.nan_to_num(spread, posinf=0))
    spare = (rows - across)[:, None]
    quantile = across * by_scipy(scipy.special.fdtri, across, spare, prob) * rows[:, None] / spare
    ellipse = as_degrees(values.clip(0) * quantile, spare)
    return cone, ellipse, canonical_sign(directions @ others)
