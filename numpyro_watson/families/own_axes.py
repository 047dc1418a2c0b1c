"""The rows' coordinates along each component's own axes, and their scatter matrices in that basis.

There a component's scatter matrix is nearly diagonal, so its small eigenvalues keep their digits.
"""

import jax.numpy as jnp
from jax import Array

from numpyro_watson.tables.rows import Rows

# On JAX 0.12, a product of matrices with so few rows takes several times as long as a plain sum.
_MAX_AXES_FOR_PLAIN_SUMS = 3


def coordinates(axes: Array, rows: Rows) -> Array:
    """Return the rows' cosines (..., m, n) to each of the `axes` (..., m, p)."""
    return rows.cos(axes.reshape(-1, axes.shape[-1])).reshape(*axes.shape[:-1], -1)


def scatter_of(cos: Array, weight: Array) -> Array:
    """Return Σ weight · cos cosᵀ (K, m, m), for coordinates (K, m, n) and weights (K, n)."""
    weighted = cos * weight[:, None]
    if cos.shape[1] <= _MAX_AXES_FOR_PLAIN_SUMS:
        return jnp.sum(weighted[:, :, None] * cos[:, None], axis=-1)
    return jnp.einsum("kin,kjn->kij", weighted, cos)
