"""A Watson mixture's log-density at rows."""

import jax.numpy as jnp
from jax import Array, lax

from numpyro_watson.families.components import Components, Mixture, Parameters
from numpyro_watson.geometry import FLOAT32_RESOLUTION, MAX_UNROLLED_DIM
from numpyro_watson.special.kummer import watson_moments
from numpyro_watson.special.quadrature import tilt
from numpyro_watson.tables.rows import FEW_ROWS, Rows


def watsons(loc: Array, kappa: Array) -> Components:
    """Real components, whose log-normalisers are less max(κ, 0) and log_ring_area."""
    return Components(loc, kappa, watson_moments(loc.shape[-1], kappa).log_integral_scaled)


def as_mixture(parameters: Parameters) -> Mixture:
    return Mixture(parameters.weights, watsons(parameters.loc, parameters.kappa))


def log_joint(dim: int, mixture: Mixture, rows: Rows, rank: int = 1) -> Array:
    """log(weight × density) + log_ring_area, (K, n)."""
    loc, kappa, log_normalizer, _ = mixture.components
    kappa, level = kappa[:, None], (jnp.log(mixture.weights) - log_normalizer)[:, None]
    t = rows.squared_cos(loc)  # outside the branches, where XLA can share its product with others

    def by_products() -> Array:
        # Unlike `maximum`, this has the normaliser's own one-sided derivative at κ = 0.
        return kappa * t + (level - jnp.where(kappa > 0, kappa, 0))

    def by_residuals() -> Array:
        return tilt(kappa, *rows.squared_cos_sin(loc)) + level

    if loc.dtype == jnp.float64:
        return by_products()
    if t.shape[1] <= FEW_ROWS and loc.shape[1] <= MAX_UNROLLED_DIM:
        return by_residuals()
    is_sharp = jnp.max(jnp.abs(kappa)) * FLOAT32_RESOLUTION > (dim - rank) / 2
    return lax.cond(is_sharp, by_residuals, by_products)
