"""Linear algebra on the scatter matrix S = Σ w x xᵀ of unit rows x with weights w.

When the weights total one, S has unit trace. Its top eigenvector is the axis of the best Watson cap
(κ ≥ 0), and its bottom eigenvector is that of the best girdle (κ ≤ 0).
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular
from scipy.sparse.linalg import svds

from numpyro_watson.geometry import (
    MAX_UNROLLED_DIM,
    as_complex,
    as_real,
    canonical_sign,
    renormalize,
)
from numpyro_watson.special.batching import in_turn
from numpyro_watson.tables.rows import unpack

_FEW_ROWS = 256


class Axis(NamedTuple):
    """An axis μ, with the weighted means of cos² and sin² of the rows' angles to it."""

    loc: Array  # (..., p)
    t: Array  # the mean cos², μᵀSμ, which Sra and Karp call r
    s: Array  # the mean sin², 1 − t, stored separately to keep its digits when t is near one


def row_sum(values: Array) -> Array:
    """Sum `values` (n,) over the rows.

    Under ``vmap`` a dot product with ones is quicker than ``sum``. A long dot product loses digits,
    so only short arrays are summed that way.
    """
    return (
        values @ jnp.ones(len(values), values.dtype) if len(values) <= _FEW_ROWS else values.sum()
    )


def scatter_matrix(x: Array, weight: Array) -> Array:
    """Return the scatter matrix (p, p) of the rows `x` (n, p)."""
    if x.shape[1] > MAX_UNROLLED_DIM:
        return (x.T * weight) @ x
    pairs = zip(*np.triu_indices(x.shape[1]), strict=True)
    return unpack(
        jnp.stack([row_sum(weight * x[:, i] * x[:, j]) for i, j in pairs])[None], x.shape[1]
    )[0]


def host_spectrum(x: Any, num_parts: int = 1, weight: Any = None) -> tuple[np.ndarray, np.ndarray]:
    """Return the increasing eigenvalues of Σ w x xᴴ, and its eigenvectors as rows, in float64.

    The rows `x` must be concrete. At `num_parts` 2, they and the eigenvectors are complex, and are
    stored as real vectors of twice the length.
    """
    rows = np.asarray(x, float) if num_parts == 1 else as_complex(np.asarray(x, float))
    rows = rows if weight is None else rows * np.sqrt(weight, dtype=float)[:, None]
    values, vectors = np.linalg.eigh(rows.T @ (rows if num_parts == 1 else rows.conj()))
    return np.maximum(values, 0), vectors.T if num_parts == 1 else as_real(vectors.T)


@partial(jax.jit, static_argnums=1)
def extreme_axes(scatter: Array, num_parts: int = 1) -> Axis:
    """Return the top and bottom eigenvectors of scatter matrices (..., p, p) of unit trace.

    The two are stacked along a new first dimension, top first, with their eigenvalues as `t`.

    A `num_parts` of 2 means that the rows are complex vectors z, stored as their real parts and
    then their imaginary parts. The eigenvectors are then those of the Hermitian matrix Σ w z zᴴ,
    stored in the same way.
    """
    if num_parts == 2:
        (aa, ab), (ba, bb) = (jnp.split(half, 2, -1) for half in jnp.split(scatter, 2, -2))
        loc, t, s = extreme_axes(lax.complex(aa + bb, ba - ab))
        return Axis(renormalize(as_real(loc)), t, s)
    values, vectors = in_turn(partial(jnp.linalg.eigh, symmetrize_input=False), scatter)
    t = jnp.stack([values[..., -1], values[..., 0]])
    return Axis(jnp.stack([vectors[..., -1], vectors[..., 0]]), t, 1 - t)


def inverse_cholesky(matrix: Any) -> Any:
    """Return R (..., p, p) with RᵀR the inverse of `matrix`, or NaN if not positive definite."""
    if isinstance(matrix, np.ndarray):
        try:
            return np.linalg.inv(np.linalg.cholesky(matrix))
        except np.linalg.LinAlgError:
            return np.full_like(matrix, np.nan)

    def factorise(matrix: Array) -> Array:
        identity = jnp.broadcast_to(jnp.eye(matrix.shape[-1], dtype=matrix.dtype), matrix.shape)
        factor = jnp.linalg.cholesky(matrix, symmetrize_input=False)
        return solve_triangular(factor, identity, lower=True)

    return in_turn(factorise, matrix)


def thinnest_axis(x: Array, weight: Array) -> Array:
    """Return the scatter matrix's bottom eigenvector, from an SVD of the weighted rows.

    Forming the matrix squares the condition number, so the SVD can tell apart small eigenvalues
    that the matrix would lose to rounding.
    """
    svd = partial(jnp.linalg.svd, full_matrices=len(x) < x.shape[1])
    return in_turn(lambda rows: svd(rows)[2][-1], x * jnp.sqrt(weight)[:, None])


def row_space(x: Array) -> tuple[Array, Array]:
    """Express n < p rows in an orthonormal basis of n + 1 vectors.

    The last basis vector is orthogonal to every row, so that the reduced problem still has an axis
    for a girdle.

    Returns:
        The rows' coordinates (n, n + 1), and the basis (n + 1, p).
    """
    basis, coordinates = in_turn(jnp.linalg.qr, jnp.pad(x, ((0, 1), (0, 0))).T)
    return coordinates.T[:-1], basis.T


# With more draws and coordinates than this, Lanczos's method finds the leading directions. Its time
# grows as p, where that of a whole decomposition grows as p³.
_MAX_DENSE_ORDER = 400


def mean_axis(axes: np.ndarray) -> np.ndarray:
    """The principal axis of vectors (draw, ..., p), with its largest coordinate positive."""
    return canonical_sign(leading_directions(axes, 1)[..., 0, :])


def leading_directions(vectors: np.ndarray, number: int) -> np.ndarray:
    """Return the top eigenvectors (..., number, p) of Σ v vᴴ, for `vectors` (draw, ..., p)."""
    rows, (num_draws, dim) = np.moveaxis(vectors, 0, -2), (len(vectors), vectors.shape[-1])
    if min(num_draws, dim) > _MAX_DENSE_ORDER and rows.any(axis=(-2, -1)).all():
        each = [
            svds(rows[index], number, tol=1e-6, v0=np.cos(np.arange(min(num_draws, dim))))[2][::-1]
            for index in np.ndindex(rows.shape[:-2])
        ]
        return np.reshape(each, (*rows.shape[:-2], number, dim))
    if number <= num_draws < dim:
        return np.linalg.svd(rows, full_matrices=False)[2][..., :number, :]
    return np.linalg.eigh(rows.mT @ rows.conj())[1].mT[..., : -number - 1 : -1, :]
