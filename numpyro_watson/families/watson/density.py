"""Evaluates the log-densities of a Watson mixture's components at the rows of a table."""

import jax.numpy as jnp
from jax import Array, lax

from numpyro_watson.families.components import Components, Mixture, Parameters
from numpyro_watson.geometry import FLOAT32_RESOLUTION, MAX_UNROLLED_DIM, excess_length
from numpyro_watson.special.kummer import watson_moments
from numpyro_watson.special.quadrature import tilt
from numpyro_watson.tables.rows import FEW_ROWS, Rows, squared_cos_sin_where, squared_modulus


def watsons(loc: Array, kappa: Array) -> Components:
    """Build real Watson components, with their log-normalisers.

    To keep digits, each log-normaliser has max(κ, 0) and the constant `log_ring_area` subtracted.
    """
    return Components(loc, kappa, watson_moments(loc.shape[-1], kappa).log_integral_scaled)


def as_mixture(parameters: Parameters) -> Mixture:
    return Mixture(parameters.weights, watsons(parameters.loc, parameters.kappa))


def log_joint(dim: int, mixture: Mixture, rows: Rows, num_parts: int = 1) -> Array:
    """Return log(mixing weight × density) + `log_ring_area` for each component and row, (K, n).

    `dim` is the real dimension of a row, and `num_parts` is 2 if the rows are complex.

    For large κ, the exponent κ cos² − κ cancels badly in float32. It is then computed as −κ sin²,
    with the sine taken from each row's residual from the axis, which is slower.
    """
    loc, kappa, log_normalizer, _ = mixture.components
    kappa, level = kappa[:, None], (jnp.log(mixture.weights) - log_normalizer)[:, None]
    # The products are taken outside the branches, so that XLA can reuse them in the M-step's sums.
    # They are squared inside, which saves a pass over the rows.
    products = rows.inner_products(loc)

    def by_products() -> Array:
        # A cap's cos² is near its axis's squared length, which is subtracted first so that no
        # rounding is shared by all rows. At κ = 0 the derivative is then a girdle's, as the
        # log-normaliser's is.
        is_cap = (kappa > 0).astype(loc.dtype)
        excess = excess_length(loc)[:, None] if loc.dtype == jnp.float32 else 0
        return kappa * (squared_modulus(products) - is_cap) + (level - is_cap * kappa * excess)

    if loc.dtype == jnp.float64:
        return by_products()
    is_narrow = loc.shape[1] <= MAX_UNROLLED_DIM
    is_sharp = jnp.abs(kappa) * FLOAT32_RESOLUTION > (dim - num_parts) / 2

    def by_residuals() -> Array:
        precise = tilt(kappa, *squared_cos_sin_where(rows, loc, is_sharp[:, 0])) + level
        return precise if is_narrow else jnp.where(is_sharp, precise, by_products())

    if is_narrow and products[0].shape[1] <= FEW_ROWS:
        return by_residuals()
    return lax.cond(jnp.any(is_sharp), by_residuals, by_products)
