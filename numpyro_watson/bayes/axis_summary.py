"""Summaries of draws of an axis, which ignore each draw's sign, or its phase if it is complex."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jax.typing import ArrayLike
from scipy.special import fdtri

from numpyro_watson.geometry import as_complex, as_real, canonical_sign, num_parts_of, square
from numpyro_watson.inputs.arrays import AnyArray, check_directions, check_probability, number_array
from numpyro_watson.inputs.checks import check_count
from numpyro_watson.linalg.scatter import leading_directions, mean_axis
from numpyro_watson.runtime.results import Result, Unpacks
from numpyro_watson.tracing import is_traced

# Reads from a user's draws of axes which dimensions run over draws, and whether labels switch.
#
# NumPyro gives (draw, K, p) for K axes whose chains are pooled, and (chain, draw, p) for one axis
# whose chains are not. The wrong reading would average different axes together.

# Runs seldom have this many chains, and pooled draws nearly always number as many.
_MANY_CHAINS = 100
_NUM_PROBES = 8
# Independent chains give a variance ratio of about one, and seldom this much however slow they are.
_CLEAR_RATIO = 10.0
_NUM_PAIRS, _MAX_COMPONENTS = 64, 200


def count_sample_dimensions(axes: np.ndarray) -> int:
    """Return 1 for pooled unit `axes` and 2 for chains, or raise if shape and values disagree."""
    if axes.ndim == 2 or len(axes) > axes.shape[1] == 1:
        return 1
    first, second = axes.shape[:2]
    looks_pooled = first > second or first >= _MANY_CHAINS
    if looks_pooled != (first > 1 and _columns_differ(axes)):
        raise ValueError(
            f"draws, of shape {axes.shape}, may hold {first} pooled draws of {second} axes, or "
            f"{first} chains of {second} draws; pass sample_ndims=1 for the first, or "
            "sample_ndims=2 for the second"
        )
    return 1 if looks_pooled else 2


def _columns_differ(axes: np.ndarray) -> bool:
    """A two-way analysis of variance of cos² to a few fixed directions, for the second factor."""
    first, second = axes.shape[:2]
    values = square(axes @ np.random.default_rng(0).normal(size=(axes.shape[-1], _NUM_PROBES)))
    values -= values.mean(axis=1, keepdims=True)
    effects = values.mean(axis=0)
    between, within = first * np.mean(effects**2), np.var(values - effects) * first / (first - 1)
    by_chance = fdtri(second - 1, (first - 1) * (second - 1), 1 - 1e-6)
    return bool(between > max(_CLEAR_RATIO, by_chance) * within + np.finfo(np.float32).eps ** 2)


def require_steady_labels(axes: np.ndarray) -> None:
    """Raise if the draws (draw, K, p) hold the same K distinct axes, but in changing order."""
    if axes.ndim != 3 or not 1 < axes.shape[1] <= _MAX_COMPONENTS or len(axes) < _NUM_PAIRS:
        return
    first, second = axes[np.random.default_rng(0).integers(len(axes), size=(2, _NUM_PAIRS))]
    sin2 = np.maximum(1 - square(first @ second.conj().mT), np.finfo(np.float32).eps)
    is_paired_off = np.all(np.sort(sin2.argmin(axis=2)) == np.arange(axes.shape[1]), axis=1)
    nearest, namesake = sin2.min(axis=2).mean(), np.diagonal(sin2, 0, 1, 2).mean()
    if is_paired_off.mean() > 0.9 and namesake > _CLEAR_RATIO * nearest:
        raise ValueError(
            f"the {axes.shape[1]} axes in draws swap places, as a mixture's components do, so a "
            "summary would mix them; first pass get_samples(group_by_chain=True) through "
            "align_components"
        )


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class AxisSummary(Result, Unpacks):
    """Posterior mean axes, with credible cones and ellipses. It unpacks as ``loc, cone_degrees``.

    Attributes:
        loc: the mean axes, ``(..., p)``.
        cone_degrees: the half-angles ``(...)`` of the cones about them.
        ellipse_degrees: the ellipses' half-angles ``(..., 2)``, the longer first. For p > 3 an
            ellipse bounds the draws in their two most uncertain directions, and ignores the
            others. For a real axis in the plane there is one half-angle, which is the cone's.
        ellipse_axes: the direction ``(..., 2, p)`` in which each half-angle runs from `loc`.

    >>> summarize_axes(np.ones((4, 100, 5, 3))).loc.shape
    (5, 3)
    """

    loc: np.ndarray
    cone_degrees: np.ndarray
    ellipse_degrees: Any = None
    ellipse_axes: Any = None

    def __iter__(self) -> Iterator[np.ndarray]:
        return iter((self.loc, self.cone_degrees))


def summarize_axes(
    draws: ArrayLike, *, prob: float = 0.95, sample_ndims: int | None = None
) -> AxisSummary:
    """The mean axis, which is the top eigenvector of E[μ μᴴ], with a credible cone and ellipse.

    The ellipse has the shape of the draws' covariance about the mean axis. It is much the smaller
    region where an axis is better known in one direction than in another, as an oval set's is.

    Args:
        draws: real or complex, of shape ``(chain, draw, ..., p)`` or ``(draw, ..., p)``. Align a
            mixture's components first; axes that plainly swap places raise ``ValueError``.
        prob: the share of the draws that lie within the cone, and within the ellipse.
        sample_ndims: how many leading dimensions run over draws: 2, or 1 if chains are pooled. By
            default it is read from the shape and the values, and ``ValueError`` is raised if they
            leave it in doubt.

    Returns:
        An :class:`AxisSummary`, which unpacks as ``loc`` ``(..., p)`` and ``cone_degrees``.

    >>> loc, cone = summarize_axes([[[1, 1], [-1, 0]]], prob=0.5)
    >>> print(loc.round(2), cone.round(1))
    [0.92 0.38] 22.5
    """
    axes = pooled_draws(draws, sample_ndims)
    require_steady_labels(axes)
    return cones_and_ellipses(axes, prob)


def cones_and_ellipses(axes: np.ndarray, prob: float) -> AxisSummary:
    """`summarize_axes`, for the result of `pooled_draws`, which it overwrites."""
    prob = check_probability(prob)
    mean, angles, across = _about_mean(axes)
    cone = np.degrees(np.quantile(angles, prob, axis=0))
    return AxisSummary(mean, cone, *_ellipse(mean, angles, across, prob))


def cones(draws: ArrayLike, prob: float = 0.95) -> AxisSummary:
    """The summary of chains without its ellipses, which take most of the time at large p."""
    mean, angles, _ = _about_mean(pooled_draws(draws))
    return AxisSummary(mean, np.degrees(np.quantile(angles, check_probability(prob), axis=0)))


def _about_mean(axes: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the mean axis, and each pooled draw's angle to it and residual from it."""
    mean = mean_axis(axes)
    axes *= turn_towards(mean, axes)
    cos = np.vecdot(mean, axes).real
    axes -= cos[..., None] * mean
    return mean, np.arctan2(np.linalg.norm(axes, axis=-1), cos), axes


def _ellipse(
    mean: np.ndarray, angles: np.ndarray, across: np.ndarray, prob: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return the half-angles and directions, on a map that keeps each draw's angle to the mean."""
    is_complex, points = num_parts_of(mean) == 2, across / np.sinc(angles / np.pi)[..., None]
    points = as_real(points) if is_complex else points
    directions = leading_directions(points, min(points.shape[-1] - 1, 2))
    squares = np.vecdot(points[..., None, :], directions) ** 2
    variances = squares.mean(axis=0)
    distances = np.sum(squares / np.maximum(variances, 1e-300), axis=-1)
    radii = np.sqrt(variances * np.quantile(distances, prob, axis=0)[..., None])
    directions = canonical_sign(directions)
    return np.degrees(radii).clip(max=90), as_complex(directions) if is_complex else directions


def turn_towards(mean: np.ndarray, axes: np.ndarray) -> np.ndarray:
    """Return the signs or phases (..., 1) that bring each of `axes` nearest to `mean`."""
    cos = np.vecdot(axes, mean)[..., None]
    return np.sign(np.where(cos == 0, 1, cos))


def show_axis(loc: np.ndarray) -> str:
    """Its coordinates, or the first and last few."""
    width: Any = {"threshold": 6} if num_parts_of(loc) == 1 else {"threshold": 3, "edgeitems": 1}
    return np.array2string(loc, precision=3, suppress_small=True, **width)


def pooled_draws(draws: ArrayLike, sample_ndims: int | None = 2) -> np.ndarray:
    """`unit_draws`, with all the draws along the first dimension."""
    least = 1 if sample_ndims is None else sample_ndims
    axes = unit_draws("draws", number_array("draws", draws), least)
    return axes.reshape(-1, *axes.shape[sample_ndims or count_sample_dimensions(axes) :])


def unit_draws(name: str, axes: AnyArray, sample_ndims: int) -> np.ndarray:
    """Check draws of axes, and return a copy scaled to unit length, in double precision."""
    if is_traced(axes):
        raise ValueError(
            f"{name} must be concrete, since draws are summarised outside jit and vmap"
        )
    if (
        axes.ndim <= check_count("sample_ndims", sample_ndims)
        or axes.shape[-1] < 2
        or not axes.size
    ):
        raise ValueError(
            f"{name} must have {sample_ndims} dimensions of draws, as in (chain, draw, ..., p), "
            f"got shape {axes.shape}; use get_samples(group_by_chain=True)"
        )
    if num_parts_of(axes) == 2:
        return as_complex(check_directions(name, as_real(np.asarray(axes))))
    return np.asarray(check_directions(name, axes))
