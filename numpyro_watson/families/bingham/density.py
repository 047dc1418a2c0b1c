"""The Bingham log-density's parts at many rows."""

from functools import reduce

import jax.numpy as jnp
from jax import Array

from numpyro_watson.geometry import MAX_UNROLLED_DIM
from numpyro_watson.tables.rows import Rows


def coordinates(axes: Array, rows: Rows) -> Array:
    """The rows' cosines (..., p, n) to each of `axes` (..., p, p)."""
    return rows.cos(axes.reshape(-1, axes.shape[-1])).reshape(*axes.shape[:-1], -1)


def exponent(kappa: Array, cos: Array) -> Array:
    """Σ κⱼ cosⱼ², (..., n). The mode has no term, and so no term cancels another."""
    terms = kappa[..., 1:, None] * cos[..., 1:, :] ** 2
    if kappa.shape[-1] <= MAX_UNROLLED_DIM:
        return reduce(jnp.add, jnp.unstack(terms, axis=-2))
    return jnp.sum(terms, axis=-2)
