"""The M-step: the family updates the components, and the mixing weights follow the rows."""

import jax
import jax.numpy as jnp
from jax import Array

from numpyro_watson.em.model import Model, Stopping
from numpyro_watson.families.family import Mixture, Stage, Sums, Update, is_filled
from numpyro_watson.linalg.eigenvectors import Shares
from numpyro_watson.tables.sources import AnyBlocks


def m_step(
    blocks: AnyBlocks,
    model: Model,
    old: Mixture,
    shares: Shares,
    sums: Sums,
    stage: Stage,
    stopping: Stopping,
) -> tuple[Mixture, Array, Array]:
    """From the `shares` and the `sums` that the E-step found for the `old` mixture.

    Returns:
        The new mixture, whether it is approximate, and its squared distance from the old one in
        the Fisher metric.
    """
    update = model.family.m_step(blocks, shares, sums, old.components, stage)
    is_last = stage.step + 1 >= stopping.max_iter
    return _weigh(model, old.weights, sums.mass, update, stopping.min_weight, is_last)


@jax.jit
def _weigh(
    model: Model, old: Array, mass: Array, update: Update, min_weight: Array, is_last: Array
) -> tuple[Mixture, Array, Array]:
    weights = (old > 0).astype(mass.dtype) if model.equal_weights else mass * is_filled(mass)
    # Only the lightest goes while there are iterations left, since its rows may lift the others.
    light = too_light(weights, min_weight)
    is_lightest = jnp.arange(len(light)) == jnp.argmin(jnp.where(light, weights, jnp.inf))
    weights = jnp.where(light & (is_last | is_lightest), 0, weights)
    weights /= jnp.sum(weights)
    by_weights = (weights - old) ** 2 / jnp.where(weights > 0, weights, 1)
    distance = jnp.sum(weights * update.distance + by_weights)
    return Mixture(weights, update.components), update.approximate, distance


def too_light(weights: Array, min_weight: Array) -> Array:
    """The components that must go, lightest first, before the rest all reach `min_weight`."""
    index = jnp.arange(len(weights))
    ties = (weights == weights[:, None]) & (index <= index[:, None])
    remaining = jnp.sum(jnp.where((weights > weights[:, None]) | ties, weights, 0), axis=1)
    return (weights > 0) & (weights < min_weight * remaining)
