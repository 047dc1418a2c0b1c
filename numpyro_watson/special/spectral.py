"""The eigenvectors of a symmetric or Hermitian matrix, with a finite derivative at ties."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from numpyro_watson.geometry import product
from numpyro_watson.inputs.promotion import usual_promotion
from numpyro_watson.special.batching import in_turn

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
