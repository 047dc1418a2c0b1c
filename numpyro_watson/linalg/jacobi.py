"""Eigenvectors of tiny symmetric matrices by Jacobi's method, for a ``vmap`` over many fits.

LAPACK takes microseconds for each matrix, which is much of the total time when a law is fitted to
every voxel of an image. Jacobi's rotations are as accurate, but provide no derivatives.
"""

import itertools
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

_SWEEPS = 5  # convergence is quadratic, and the fifth sweep is a safety margin


def jacobi_axes(scatter: Array) -> Array:
    """Return the top and bottom eigenvectors (2, p) of a tiny matrix."""
    values, vectors = _rotate(scatter)
    return vectors[jnp.stack([jnp.argmax(values), jnp.argmin(values)])]


def by_jacobi(scatter: Array) -> tuple[Array, Array]:
    """Return all the eigenvalues in decreasing order, and their eigenvectors as rows."""
    values, vectors = (list(part) for part in _rotate(scatter))
    for i, j in itertools.combinations(range(len(values)), 2):
        swaps = values[i] < values[j]
        for part in (values, vectors):
            part[i], part[j] = (
                jnp.where(swaps, part[j], part[i]),
                jnp.where(swaps, part[i], part[j]),
            )
    return jnp.stack(values), jnp.stack(vectors)


def _rotate(scatter: Array) -> tuple[Array, Array]:
    """Return the eigenvalues, unsorted, and their eigenvectors as rows.

    Each entry of the matrix is kept as a separate array, so that under ``vmap`` every operation is
    vectorised along the batch.
    """
    places = range(len(scatter))

    def sweep(_: Array, state: Any) -> Any:
        matrix, vectors = ([list(row) for row in part] for part in state)
        for i, j in itertools.combinations(places, 2):
            off, gap = matrix[i][j], (matrix[j][j] - matrix[i][i]) / 2
            tan = jnp.where(off == 0, 0, off / (gap + jnp.copysign(jnp.hypot(gap, off), gap)))
            cos = 1 / jnp.sqrt(1 + tan**2)
            others = [k for k in places if k not in (i, j)]
            for row in [matrix[k] for k in others] + vectors:
                row[i], row[j] = cos * (row[i] - tan * row[j]), cos * (row[j] + tan * row[i])
            for k in others:
                matrix[i][k], matrix[j][k] = matrix[k][i], matrix[k][j]
            matrix[i][i], matrix[j][j] = matrix[i][i] - tan * off, matrix[j][j] + tan * off
            matrix[i][j] = matrix[j][i] = jnp.zeros_like(off)
        return [matrix, vectors]

    identity = jnp.eye(len(scatter), dtype=scatter.dtype)
    start = [[list(row) for row in part] for part in (scatter, identity)]
    matrix, vectors = lax.fori_loop(0, _SWEEPS, sweep, start)
    return jnp.stack([matrix[i][i] for i in places]), jnp.array(vectors).T
