"""Linear algebra on the scatter matrix S = Σ w x xᵀ that every fit shares."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from numpyro_watson.geometry import MAX_UNROLLED_DIM, as_real, renormalize
from numpyro_watson.special.batching import in_turn
from numpyro_watson.tables.rows import unpack

_FEW_ROWS = 256


class Axis(NamedTuple):
    """An axis with the weighted means of cos² and sin² of the rows' angles to it."""

    loc: Array  # (..., p)
    t: Array  # the paper's r = μᵀSμ
    s: Array  # 1 − t


def row_sum(values: Array) -> Array:
    """The sum of (n,). Under ``vmap`` a product is quicker, but a long one would lose digits."""
    return (
        values @ jnp.ones(len(values), values.dtype) if len(values) <= _FEW_ROWS else values.sum()
    )


def scatter_matrix(x: Array, weight: Array) -> Array:
    """S, of shape (p, p)."""
    if x.shape[1] > MAX_UNROLLED_DIM:
        return (x.T * weight) @ x
    pairs = zip(*np.triu_indices(x.shape[1]), strict=True)
    return unpack(
        jnp.stack([row_sum(weight * x[:, i] * x[:, j]) for i, j in pairs])[None], x.shape[1]
    )[0]


@partial(jax.jit, static_argnums=1)
def extreme_axes(scatter: Array, rank: int = 1) -> Axis:
    """The top and bottom eigenvectors of matrices of unit trace, along a new first dimension.

    At `rank` 2, they are those of the Hermitian matrices Σ w z zᴴ, held as real vectors.
    """
    if rank == 2:
        (aa, ab), (ba, bb) = (jnp.split(half, 2, -1) for half in jnp.split(scatter, 2, -2))
        loc, t, s = extreme_axes(lax.complex(aa + bb, ba - ab))
        return Axis(renormalize(as_real(loc)), t, s)
    values, vectors = in_turn(partial(jnp.linalg.eigh, symmetrize_input=False), scatter)
    t = jnp.stack([values[..., -1], values[..., 0]])
    return Axis(jnp.stack([vectors[..., -1], vectors[..., 0]]), t, 1 - t)


def inverse_cholesky(matrix: Any) -> Any:
    """R (..., p, p) with RᵀR the inverse of `matrix`, or NaN if that is not positive definite."""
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
    """The bottom eigenvector, even among eigenvalues too small for the scatter matrix to part."""
    svd = partial(jnp.linalg.svd, full_matrices=len(x) < x.shape[1])
    return in_turn(lambda rows: svd(rows)[2][-1], x * jnp.sqrt(weight)[:, None])


def row_space(x: Array) -> tuple[Array, Array]:
    """Coordinates (n, n + 1) of n < p rows, and their orthonormal basis (n + 1, p).

    The last basis vector is orthogonal to every row, so the smaller problem has a girdle too.
    """
    basis, coordinates = in_turn(jnp.linalg.qr, jnp.pad(x, ((0, 1), (0, 0))).T)
    return coordinates.T[:-1], basis.T
