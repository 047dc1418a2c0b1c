"""Summaries of draws of an axis, which ignore each draw's sign."""

from typing import NamedTuple

import numpy as np
from jax.typing import ArrayLike

from numpyro_watson.geometry import canonical_sign
from numpyro_watson.inputs.arrays import AnyArray, check_directions, check_probability, real_array
from numpyro_watson.inputs.checks import check_count, is_traced


class AxisSummary(NamedTuple):
    """Posterior mean axes ``(..., p)``, and the half-angles ``(...)`` of their credible cones.

    >>> summarize_axes(np.ones((4, 100, 5, 3))).loc.shape
    (5, 3)
    """

    loc: np.ndarray
    cone_degrees: np.ndarray


def summarize_axes(draws: ArrayLike, *, prob: float = 0.95, sample_ndims: int = 2) -> AxisSummary:
    """The mean axis, which is the top eigenvector of E[μ μᵀ], and a credible cone about it.

    Args:
        draws: shape ``(chain, draw, ..., p)``. Align a mixture's components first.
        prob: the share of the draws that lie within the cone.
        sample_ndims: how many leading dimensions run over draws; 1 if chains are pooled.

    Returns:
        ``loc`` of shape ``(..., p)`` and ``cone_degrees`` of shape ``(...)``.

    >>> loc, cone = summarize_axes([[[1, 1], [-1, 0]]], prob=0.5)
    >>> print(loc.round(2), cone.round(1))
    [0.92 0.38] 22.5
    """
    prob = check_probability(prob)
    axes = unit_draws("draws", real_array("draws", draws), sample_ndims)
    axes = axes.reshape(-1, *axes.shape[sample_ndims:])
    mean = mean_axis(axes)
    cos = np.sum(axes * mean, axis=-1, keepdims=True)
    angles = np.arctan2(np.linalg.norm(axes - cos * mean, axis=-1), np.abs(cos[..., 0]))
    return AxisSummary(mean, np.degrees(np.quantile(angles, prob, axis=0)))


def show_axis(loc: np.ndarray) -> str:
    """Its coordinates, or the first and last few."""
    return np.array2string(loc, precision=3, threshold=6, suppress_small=True)


def unit_draws(name: str, axes: AnyArray, sample_ndims: int) -> np.ndarray:
    """Check draws of axes, and scale them to unit length in float64."""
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
    return np.asarray(check_directions(name, axes))


def mean_axis(axes: np.ndarray) -> np.ndarray:
    """The principal axis of vectors (draw, ..., p), with its largest coordinate positive."""
    rows = np.moveaxis(axes, 0, -2)
    if rows.shape[-2] < rows.shape[-1]:
        axis = np.linalg.svd(rows, full_matrices=False)[2][..., 0, :]
    else:
        axis = np.linalg.eigh(np.swapaxes(rows, -1, -2) @ rows)[1][..., -1]
    return canonical_sign(axis)
