"""A Watson mixture's parameters, and its log-density at rows."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from numpyro_watson.families.family import Mixture
from numpyro_watson.geometry import FLOAT32_RESOLUTION, MAX_UNROLLED_DIM
from numpyro_watson.special.kummer import watson_moments
from numpyro_watson.special.quadrature import tilt
from numpyro_watson.tables.rows import FEW_ROWS, Rows


class Parameters(NamedTuple):
    """A Watson mixture, as results and Markov chains hold it."""

    weights: Array  # (K,)
    loc: Array  # (K, p)
    kappa: Array  # (K,)


class Watsons(NamedTuple):
    """Watson components, with their normalisers worked out once for any number of rows."""

    loc: Array  # (K, p)
    kappa: Array  # (K,)
    log_normalizer: Array  # (K,), less max(κ, 0) and log_ring_area

    @classmethod
    def of(cls, dim: int, loc: Array, kappa: Array, rank: int = 1) -> "Watsons":
        return cls(loc, kappa, watson_moments(dim, kappa, rank).log_integral_scaled)


def as_mixture(parameters: Parameters) -> Mixture:
    weights, loc, kappa = parameters
    return Mixture(weights, Watsons.of(loc.shape[-1], loc, kappa))


def log_joint(dim: int, mixture: Mixture, rows: Rows) -> Array:
    """log(weight × density) + log_ring_area, (K, n)."""
    weights, (loc, kappa, log_normalizer) = mixture
    kappa, level = kappa[:, None], (jnp.log(weights) - log_normalizer)[:, None]
    cos = rows.cos(loc)  # outside the branches, where XLA can share it with the M-step's sums

    def by_products() -> Array:
        # Unlike `maximum`, this has the normaliser's own one-sided derivative at κ = 0.
        return kappa * cos**2 + (level - jnp.where(kappa > 0, kappa, 0))

    def by_residuals() -> Array:
        return tilt(kappa, *rows.squared_cos_sin(loc)) + level

    if loc.dtype == jnp.float64:
        return by_products()
    if cos.shape[1] <= FEW_ROWS and loc.shape[1] <= MAX_UNROLLED_DIM:
        return by_residuals()
    is_sharp = jnp.max(jnp.abs(kappa)) * FLOAT32_RESOLUTION > (dim - 1) / 2
    return lax.cond(is_sharp, by_residuals, by_products)
