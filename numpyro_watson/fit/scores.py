"""The two measures of a clustering of axes in section 5.2 of Sra and Karp."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from numpyro_watson.checks import is_traced, real_array, require
from numpyro_watson.fit.inputs import (
    check_labels,
    check_table,
    check_weights,
    prepare,
    spoil_unless,
    unit_rows,
)


def homogeneity(
    x: ArrayLike, labels: ArrayLike, loc: ArrayLike, *, sample_weight: ArrayLike | None = None
) -> Array:
    """The mean of (μ·x)² between each row and its cluster's axis: from 0 to 1, higher is tighter.

    Args:
        x: rows, shape ``(n, p)``. They are scaled to unit length, as are the axes.
        labels: each row's cluster, shape ``(n,)``.
        loc: the clusters' axes, shape ``(K, p)``.
        sample_weight: shape ``(n,)``. A row of weight zero is ignored.

    >>> print(f"{homogeneity([[1, 0], [-1, 1]], [0, 0], [[1, 0]]):.2f}")
    0.75
    """
    axes, _ = check_table(loc, name="loc")
    table, weight = check_table(x, sample_weight, dim=axes.shape[1])
    checked = check_labels("labels", labels, len(table), len(axes), weight)
    return _homogeneity(table, weight, checked, axes)


def separation(
    labels: ArrayLike, loc: ArrayLike, *, sample_weight: ArrayLike | None = None
) -> Array:
    """The mean of −|μⱼ·μₗ| over pairs of different clusters, weighted by their sizes' product.

    This is the paper's S_avg as defined, with min(μⱼ·μₗ, −μⱼ·μₗ). It runs from −1 for coincident
    axes to 0 for orthogonal ones.

    Args:
        labels: each row's cluster, shape ``(n,)``. At least two clusters must have rows.
        loc: the clusters' axes, shape ``(K, p)``. They are scaled to unit length.
        sample_weight: shape ``(n,)``. A row of weight zero is ignored.

    >>> print(f"{separation([0, 0, 1], [[1, 0], [-0.6, 0.8]]):.2f}")
    -0.60
    """
    axes, _ = check_table(loc, name="loc")
    size = real_array("labels", labels).size
    weight = check_weights(
        np.ones(size) if sample_weight is None else sample_weight, size, axes.dtype
    )
    checked = check_labels("labels", labels, size, len(axes), weight)
    if not is_traced(checked, weight):
        counted = np.asarray(checked)[np.asarray(weight) > 0]
        require("labels", np.ptp(counted) > 0, "must name at least two clusters")
    return _separation(checked, weight, axes)


@jax.jit
def _homogeneity(x: Array, weight: Array | None, labels: Array, loc: Array) -> Array:
    table = prepare(x, weight)
    loc, good = unit_rows(loc)
    known = ((labels >= 0) & (labels < len(loc))) | (table.weight == 0)
    cos = jnp.sum(table.x * loc.at[labels].get(mode="clip"), axis=1)
    valid = table.valid & jnp.all(good) & jnp.all(known)
    return spoil_unless(valid, jnp.sum(table.weight * cos**2))


@jax.jit
def _separation(labels: Array, weight: Array, loc: Array) -> Array:
    loc, good = unit_rows(loc)
    sizes = jnp.bincount(labels, weight / jnp.sum(weight), length=len(loc))
    pairs = jnp.where(jnp.eye(len(loc), dtype=bool), 0, jnp.outer(sizes, sizes))
    cos = jnp.matmul(loc, loc.T, precision="highest")
    valid = jnp.all(good) & jnp.all(
        (weight == 0) | ((weight > 0) & (labels >= 0) & (labels < len(loc)))
    )
    return spoil_unless(valid, -jnp.sum(pairs * jnp.abs(cos)) / jnp.sum(pairs))
