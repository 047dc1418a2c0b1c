"""The eigenvectors of a symmetric matrix, with a derivative that stays finite at ties."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from numpyro_watson.special.batching import in_turn

Decomposition = Callable[[Array], tuple[Array, Array]]


def by_lapack(matrix: Any) -> tuple[Any, Any]:
    """Eigenvalues (..., p) in falling order, and their eigenvectors as rows (..., p, p)."""
    if isinstance(matrix, np.ndarray):
        values, vectors = np.linalg.eigh(matrix)
    else:
        values, vectors = in_turn(partial(jnp.linalg.eigh, symmetrize_input=False), matrix)
    return values[..., ::-1], vectors.mT[..., ::-1, :]


@partial(jax.custom_jvp, nondiff_argnums=(1,))
def principal_axes(matrix: Array, decompose: Decomposition = by_lapack) -> tuple[Array, Array]:
    """As `by_lapack`. In the derivative, tied eigenvectors do not turn towards each other."""
    return decompose(matrix)


@principal_axes.defjvp
def _principal_axes_jvp(decompose: Decomposition, primals: Any, tangents: Any) -> Any:
    values, axes = principal_axes(primals[0], decompose)
    change = in_basis(axes, tangents[0])
    gap = values[..., :, None] - values[..., None, :]
    rounding = 4 * jnp.finfo(gap.dtype).eps * jnp.abs(values[..., :, None] + values[..., None, :])
    is_apart = jnp.abs(gap) > rounding
    turn = change * (is_apart / jnp.where(is_apart, gap, 1))
    d_axes = jnp.matmul(turn, axes, precision="highest")
    return (values, axes), (jnp.diagonal(change, axis1=-2, axis2=-1), d_axes)


def in_basis(axes: Array, matrix: Array) -> Array:
    """`matrix` (..., p, p) in the coordinates along the rows of `axes`."""
    return jnp.einsum("...ia,...ab,...jb->...ij", axes, matrix, axes, precision="highest")


def from_spectrum(values: Array, axes: Array) -> Array:
    """Σ valueⱼ · axisⱼ axisⱼᵀ, for `values` (..., k) and `axes` (..., k, p)."""
    return jnp.matmul(axes.mT * values[..., None, :], axes, precision="highest")
