"""Confidence intervals for κ and cones for axes that keep their level with few rows.

A κ is a function of an eigenvalue, and so of a mean of squares. Three things spoil the plain
interval about it: such a mean is skewed, the sandwich variance is noisy, and sample eigenvalues
repel one another, since the axes are fitted to the same rows. A component's `rows` are its sample
size, and its `spare` rows are those left once its axis has been fitted.
"""

from typing import Any

import numpy as np
import scipy.special
from jax import Array

from numpyro_watson.runtime.host import namespace
from numpyro_watson.special.tails import f_quantile

# With this many spare rows, a sandwich variance may be no less than half that of the fitted law.
_FEW_ROWS = 20
# Samples that miss a heavy tail look tight, and show too small a variance too. This weight on the
# squared coefficient of variation was set by simulation, on the cases of docs/validation.md.
_FOR_UNSEEN_TAIL = 4.5
_TOO_FEW_FOR_A_TAIL = 10  # with fewer rows, that variation is large for any law


def floored(sandwich: Array, of_law: Array, spare: Array) -> Array:
    """Keep a sandwich variance above a fraction of the fitted law's, which fades with the rows."""
    return namespace(sandwich).maximum(sandwich, of_law / (1 + (spare / _FEW_ROWS) ** 2))


def widening(is_robust: bool, rows: Array, spare: Array, coordinates: Any) -> Array:
    """Return the factor on the variance of a mean of squares, each of so many `coordinates`.

    It restores the degrees of freedom of the axis, and allows for a sandwich variance's own noise.
    """
    return rows / spare.clip(0.1) * (1 + is_robust * (2 + 6 / coordinates) / rows)


def reach(variation: Array, prob: float, rows: Any = 0) -> Array:
    """Return an interval's ends (..., 2), in standard errors from the log of a mean of squares.

    `variation` is that mean's coefficient of variation, and is negative if the scale falls as the
    mean rises. The first term is Edgeworth's correction for the skewness of a gamma law.
    The end towards a heavy tail moves further, if the variance is a sandwich from so many `rows`.
    """
    z, side = scipy.special.ndtri(0.5 + prob / 2), np.array([-1, 1], variation.dtype)
    variation = variation.clip(-0.5, 0.5)
    tail = (
        _FOR_UNSEEN_TAIL * (1 - 1 / (1 + (rows / _TOO_FEW_FOR_A_TAIL) ** 4)) * (z * variation) ** 2
    )
    variation, tail = variation[..., None], tail[..., None]
    return variation * (z**2 + 2) / 6 + side * (z + tail * (side * variation > 0))


def unbiasing(bias: Array, closeness: Array) -> Array:
    """Return the shifts (..., 2) of an interval's ends that undo an eigenvalue's repulsion.

    The first-order `bias` is right for an eigenvalue that stands apart, whose `closeness` is zero.
    At a tie, where that is one, the true bias may be anything from none to twice as much.
    """
    side = np.array([-1, 1], bias.dtype)
    return side * (closeness * abs(bias))[..., None] - bias[..., None]


def _closeness(variance: Array, quantile: Array) -> Array:
    """Return how near an axis is to being tied with another, from 0 to 1.

    `variance` is that of the angle θ through which it may turn towards the other. The rows measure
    sin 2θ, so they rule out no angle once 4 · variance times the squared `quantile` passes one. A
    fifth part allows for the sample's gap between the two, which exceeds the true one.
    """
    return (5 * variance * quantile).clip(max=1)


def repulsion(angles: Array, pushes: Array, prob: float) -> Array:
    """Return the `unbiasing` (K, i, 2) of each of several eigenvalues.

    `angles` (K, i, j) are the variances of the rotations between axes i and j. To first order, the
    eigenvalue's bias is Σⱼ angles · `pushes`, where a push is the gap between the two on the scale
    that is wanted. No pair is moved past its midpoint.
    """
    quantile = scipy.special.chdtri(1.0, 1 - prob)
    bias = (angles.clip(max=0.5) * pushes).sum(axis=-1)
    return unbiasing(bias, _closeness(angles.max(axis=-1), quantile))


def cone(
    trace: Array,
    square: Array,
    across: int,
    rows: Array,
    spare: Array,
    responses: Any,
    is_robust: bool,
    prob: float,
) -> tuple[Array, Array]:
    """Return the half-angle of an axis's confidence cone in degrees, and the axis's closeness.

    `trace` and `square` are the traces of the axis's covariance, of order `across`, and of its
    square. A mode is estimated as a normal mean is, and has zero `responses`. A girdle's normal is
    estimated as the slopes of a regression with that many responses are. The F quantile, by
    Satterthwaite's approximation, is then exact for a tight cluster of the fitted law.
    """
    xp, noise = namespace(trace), is_robust / rows  # by which a sandwich's `square` is too large
    directions = 1 / xp.fmax((square / trace**2 - noise) / (1 - noise), 1 / across)
    freedom, trace = spare * xp.where(responses > 0, responses, directions), trace * rows / spare
    whole, one = f_quantile(xp.stack([directions, 1 + 0 * trace]), freedom, prob)
    closeness = xp.where((spare > 0) & (trace * whole < 1), _closeness(trace / directions, one), 1)
    # Errors in many directions add up to a wide angle, whose sine is well below their sum.
    squared_sine = trace * whole / (1 + 2 * trace * (1 - 2 / directions).clip(0))
    return as_degrees(squared_sine, closeness < 1), closeness


def as_degrees(squared_sine: Array, is_bounded: Array) -> Array:
    """Convert sin² to an angle in degrees, or give 90° unless the region `is_bounded`."""
    xp = namespace(squared_sine)
    return xp.degrees(xp.arcsin(xp.sqrt(xp.where(is_bounded, squared_sine, 1))))
