"""Evaluates the exponent of the Bingham density at the rows of a table."""

from functools import reduce

import jax.numpy as jnp
from jax import Array

from numpyro_watson.geometry import MAX_UNROLLED_DIM


def exponent(kappa: Array, cos: Array) -> Array:
    """Return Σ κⱼ cosⱼ² for each row, (..., n).

    The first axis is the mode, whose κ is zero. No other κ is positive, so the terms never cancel.
    """
    terms = kappa[..., 1:, None] * cos[..., 1:, :] ** 2
    if kappa.shape[-1] <= MAX_UNROLLED_DIM:
        return reduce(jnp.add, jnp.unstack(terms, axis=-2))
    return jnp.sum(terms, axis=-2)
