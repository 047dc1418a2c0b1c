"""When EM has stopped changing, even where the float type cannot resolve ``tol``."""

import jax.numpy as jnp
from jax import Array

from numpyro_watson.em.e_step import FLOAT32_RESOLUTION, Sums
from numpyro_watson.em.model import Components, Model
from numpyro_watson.geometry import squared_cos_sin
from numpyro_watson.special.kummer import axis_information, watson_moments
from numpyro_watson.special.quadrature import difference


def has_settled(
    model: Model, old: Components, before: Sums, new: Components, after: Sums, tol: Array
) -> Array:
    """Whether an iteration changed the score by less than `tol`.

    If rounding in the score exceeds `tol`, it would hide a slow climb. Hard assignment is then
    judged by its components' sizes, and soft assignment by how far its parameters moved.
    """
    rounding = _rounding(model, new, after.score)
    settled = (tol > 0) & (jnp.abs(after.score - before.score) < jnp.maximum(tol, rounding))
    if model.assignment == "hard":
        return settled & ((rounding <= tol) | jnp.all(jnp.abs(after.rows - before.rows) < 0.5))
    if rounding.dtype == jnp.float64:
        return settled
    # The parameters have rounding errors of their own, which enter the gain squared.
    jitter = rounding**2 + (32 * jnp.finfo(rounding.dtype).eps) ** 2 * (
        new.weights @ abs(new.kappa)
    )
    return settled & ((rounding <= tol) | (_gain(model, old, new) < jnp.maximum(tol, jitter)))


def _rounding(model: Model, components: Components, score: Array) -> Array:
    """A generous bound on the score's rounding error: from its sums, and from κ times cos²."""
    kappa = jnp.abs(components.kappa)
    if score.dtype == jnp.float32:  # beyond this, the E-step works from residuals
        kappa = jnp.minimum(kappa, model.dim / FLOAT32_RESOLUTION)
    size = 16 * jnp.maximum(jnp.abs(score), 1) + components.weights @ kappa
    return 4 * jnp.finfo(score.dtype).eps * size


def _gain(model: Model, old: Components, new: Components) -> Array:
    """The step's squared length in the Fisher metric: what a slow EM step adds to the score."""
    moments = watson_moments(model.dim, jnp.stack([old.kappa, new.kappa]))
    g, rest = moments.mean, moments.complement
    by_kappa = jnp.abs((new.kappa - old.kappa) * difference(g[1], rest[1], g[0], rest[0]))
    _, turn = squared_cos_sin(new.loc, old.loc)
    by_axis = axis_information(model.dim, new.kappa, g[1], rest[1]) * turn
    by_weight = (new.weights - old.weights) ** 2 / jnp.where(new.weights > 0, new.weights, 1)
    return jnp.sum(new.weights * (by_kappa + by_axis) + by_weight)
