"""The eigenvectors of a symmetric or Hermitian matrix, with a finite derivative at ties."""

import itertools
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from numpyro_watson.geometry import product
from numpyro_watson.special.batching import in_turn
from numpyro_watson.tracing import usual_promotion

Decomposition = Callable[[Array], tuple[Array, Array]]


def by_lapack(matrix: Any) -> tuple[Any, Any]:
    """Eigenvalues (..., p) in falling order, and their eigenvectors as rows (..., p, p)."""
    if isinstance(matrix, np.ndarray):
        values, vectors = np.linalg.eigh(matrix)
    else:
        values, vectors = in_turn(partial(jnp.linalg.eigh, symmetrize_input=False), matrix)
    return values[..., ::-1], vectors.mT[..., ::-1, :]


def singular_axes(rows: Array) -> tuple[Array, Array]:
    """Return the singular values of `rows` (..., k, p), falling, and an orthonormal row for each.

    Their squares and those rows are the eigenpairs of Σ row · rowᴴ. The small ones have twice the
    digits that a decomposition of that matrix would give.
    """
    return in_turn(lambda one: jnp.linalg.svd(one, full_matrices=False)[1:], rows)


@partial(jax.custom_jvp, nondiff_argnums=(1, 2))
def principal_axes(
    matrix: Array, decompose: Decomposition = by_lapack, at_ties: float = 0.0
) -> tuple[Array, Array]:
    """As `by_lapack`. In the derivative, tied eigenvectors turn towards each other by `at_ties`.

    Zero is right for the first derivative of whatever is smooth at a tie. It would make the second
    wrong, which is therefore NaN there.
    """
    return decompose(matrix)


@principal_axes.defjvp
@usual_promotion
def _principal_axes_jvp(
    decompose: Decomposition, at_ties: float, primals: Any, tangents: Any
) -> Any:
    values, axes = principal_axes(primals[0], decompose, np.nan)
    change = in_basis(axes, tangents[0])
    gap = values[..., :, None] - values[..., None, :]
    rounding = 4 * jnp.finfo(gap.dtype).eps * jnp.abs(values[..., :, None] + values[..., None, :])
    is_apart = jnp.abs(gap) > rounding
    otherwise = np.where(np.eye(gap.shape[-1], dtype=bool), 0, at_ties).astype(gap.dtype)
    turn = change * jnp.where(is_apart, 1 / jnp.where(is_apart, gap, 1), otherwise)
    return (values, axes), (jnp.diagonal(change, 0, -2, -1).real, product(turn.conj(), axes))


def in_basis(axes: Array, matrix: Array) -> Array:
    """`matrix` (..., p, p) in the coordinates along the rows of `axes`."""
    return product(product(axes.conj(), matrix), axes.mT)


def from_spectrum(values: Array, axes: Array) -> Array:
    """Σ valueⱼ · axisⱼ axisⱼᴴ, for `values` (..., k) and `axes` (..., k, p)."""
    return product(axes.mT * values[..., None, :], axes.conj())


# Eigenvectors of tiny symmetric matrices by Jacobi's method, which vectorises along a batch.
#
# LAPACK takes microseconds for each matrix, which is most of the time when every row or voxel has a
# law of its own. Jacobi's rotations are as accurate, but provide no derivatives.

# By the bytes of a float. Up to p = 4, four sweeps left a residual of at most 3e-9 in 400,000
# matrices with near ties, and convergence is quadratic. At p = 2 one rotation is exact.
_SWEEPS = {4: 4, 8: 5}


def jacobi_axes(scatter: Array) -> Array:
    """Return the top and bottom eigenvectors (2, p) of a tiny matrix."""
    values, vectors = _rotate(scatter)
    return vectors[jnp.stack([jnp.argmax(values), jnp.argmin(values)])]


@partial(jnp.vectorize, signature="(p,p)->(p),(p,p)")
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
    # Rotations that share no index come together, which at p = 4 saves a sweep.
    pairs = sorted(itertools.combinations(places, 2), key=lambda pair: pair[0] ^ pair[1])

    def sweep(_: Array, state: Any) -> Any:
        upper, vectors = dict(state[0]), [list(row) for row in state[1]]
        for i, j in pairs:
            off = upper[i, j]
            cot = (upper[j, j] - upper[i, i]) / (2 * off)  # of twice the angle
            size = jnp.where(off == 0, 0, 1 / (abs(cot) + jnp.sqrt(1 + cot**2)))
            tan, cos = jnp.where(cot < 0, -size, size), jnp.sqrt(1 / (1 + size**2))
            turned: list[Any] = [(row, i, j) for row in vectors]
            for k in (k for k in places if k not in (i, j)):
                turned.append((upper, (min(k, i), max(k, i)), (min(k, j), max(k, j))))
            for held, a, b in turned:
                held[a], held[b] = cos * (held[a] - tan * held[b]), cos * (held[b] + tan * held[a])
            upper[i, i], upper[j, j] = upper[i, i] - tan * off, upper[j, j] + tan * off
            upper[i, j] = jnp.zeros_like(off)
        return upper, vectors

    upper = {(i, j): scatter[i, j] for i in places for j in places[i:]}
    identity = [list(row) for row in jnp.eye(len(scatter), dtype=scatter.dtype)]
    num_sweeps = 1 if len(scatter) == 2 else _SWEEPS[scatter.dtype.itemsize]
    upper, vectors = lax.fori_loop(0, num_sweeps, sweep, (upper, identity))
    return jnp.stack([upper[i, i] for i in places]), jnp.array(vectors).T
