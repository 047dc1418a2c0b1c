"""Finds κ by interpolating exact solutions, for a ``vmap`` over very many Watson fits at small p.

The quadratures that solve for κ take much of the time when a law is fitted to every voxel of an
image. Interpolation is as accurate, but provides no derivatives.

Here t is the rows' mean cos² to the axis, and s is 1 − t.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from numpyro_watson.families.components import MAX_CONCENTRATION, is_at_limit
from numpyro_watson.families.watson.concentration import (
    MIN_SPREAD,
    Concentration,
    Solver,
    constrain,
)
from numpyro_watson.special.inverse import invert
from numpyro_watson.special.kummer import log_density, watson_shape
from numpyro_watson.special.watson_rule import watson_rule

_SPACING = 1 / 64  # between the tabulated values of logit t
_STENCIL = {4: 4, 8: 10}  # the number of interpolation points, by the size of a float in bytes


def tabulated_solver(dim: int, dtype: np.dtype) -> Solver:
    """Return a solver that matches the exact `solve` by Lagrange interpolation in logit t.

    It interpolates the product κ t s and the mean log-likelihood, which are both smooth in logit t.
    """
    size = _STENCIL[dtype.itemsize]
    middle = math.ceil(-math.log(MIN_SPREAD) / _SPACING) + size
    odds = np.exp(_SPACING * np.arange(-middle, middle + 1))
    t, s = jnp.asarray(odds / (1 + odds), dtype), jnp.asarray(1 / (1 + odds), dtype)
    kappa = invert(watson_rule, "exact", *watson_shape(dim, t), t, s)
    table = kappa * t * s, log_density(dim, kappa, t, s)
    offsets = range(1 - size // 2, 1 + size // 2)

    def solve(is_girdle: Array, t: Array, s: Array) -> Concentration:
        safe_t, safe_s = jnp.maximum(t, MIN_SPREAD), jnp.maximum(s, MIN_SPREAD)
        place, fraction = jnp.divmod(jnp.log(safe_t / safe_s) / _SPACING, 1)
        place = middle + place.astype(jnp.int32)
        lagrange = {
            i: math.prod((fraction - j) * (1 / (i - j)) for j in offsets if j != i) for i in offsets
        }
        scaled, fit = (sum(lagrange[i] * column[place + i] for i in offsets) for column in table)
        kappa = constrain(is_girdle, scaled / (safe_t * safe_s))
        limit = jnp.where(is_girdle, -MAX_CONCENTRATION, MAX_CONCENTRATION).astype(dtype)
        return Concentration(
            kappa, jnp.where(is_at_limit(kappa), log_density(dim, limit, t, s), fit)
        )

    return solve
