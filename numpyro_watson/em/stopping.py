"""When EM has stopped changing, even where the float type cannot resolve ``tol``."""

import jax.numpy as jnp
from jax import Array

from numpyro_watson.em.model import Model
from numpyro_watson.families.components import Mixture
from numpyro_watson.geometry import FLOAT32_RESOLUTION


def has_settled(
    model: Model,
    mixture: Mixture,
    scores: tuple[Array, Array],
    rows_moved: Array,
    distance: Array,
    tol: Array,
) -> Array:
    """Whether the iteration that led to `mixture` changed the score by less than `tol`.

    If rounding in the score exceeds `tol`, it would hide a slow climb. Hard assignment is then
    judged by the `rows_moved` (K,) into each component. Soft assignment is judged by the squared
    `distance` that its parameters moved, which is what a slow EM step adds to the score.
    """
    (before, after), eps = scores, jnp.finfo(tol.dtype).eps
    sharpness = model.family.sharpness(mixture.components)
    # Beyond this, float32 takes the log-density from residuals, and rounding grows no further.
    most = model.family.dim / FLOAT32_RESOLUTION if tol.dtype == jnp.float32 else jnp.inf
    size = 16 * jnp.maximum(jnp.abs(after), 1) + mixture.weights @ jnp.minimum(sharpness, most)
    rounding = 4 * eps * size  # a generous bound

    settled = (tol > 0) & (jnp.abs(after - before) < jnp.maximum(tol, rounding))
    if model.label_law.assignment != "soft":
        return settled & ((rounding <= tol) | jnp.all(jnp.abs(rows_moved) < 0.5))
    if tol.dtype == jnp.float64:
        return settled
    # The parameters have rounding errors of their own, which enter the distance squared.
    jitter = rounding**2 + (32 * eps) ** 2 * (mixture.weights @ sharpness)
    return settled & ((rounding <= tol) | (distance < jnp.maximum(tol, jitter)))
