"""The M-step: the family updates the components, and the mixing weights follow the rows."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from numpyro_watson.em.model import Model, Stopping
from numpyro_watson.families.components import Mixture
from numpyro_watson.families.steps import SEED_STEP, Stage, Sums, Update
from numpyro_watson.linalg.eigenvectors import Shares
from numpyro_watson.runtime.host import namespace
from numpyro_watson.tables.sources import AnyBlocks

_FIRST_BACKGROUND_WEIGHT = 0.1  # for a start that has none


def first_background_weight(weight: Any) -> Any:
    """EM cannot raise a weight from zero, so a start's background must have some."""
    return namespace(weight).where(weight == 0, _FIRST_BACKGROUND_WEIGHT, weight)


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
    is_component = model.is_component(len(old.weights))  # the family takes the rest for empty
    own = sums._replace(mass=sums.mass * is_component, rows=sums.rows * is_component)
    update = model.family.m_step(blocks, shares, own, old, stage)
    return _weigh(model, old, sums.mass, update, stage, stopping)


@jax.jit
def _weigh(
    model: Model, old: Mixture, mass: Array, update: Update, stage: Stage, stopping: Stopping
) -> tuple[Mixture, Array, Array]:
    is_component, is_last = model.is_component(len(mass)), stage.step + 1 >= stopping.max_iter
    weights = model.label_law.weights(old.weights, mass, is_component)
    is_unnamed = (
        ~is_component & (stage.step == SEED_STEP) & ~is_last
    )  # by a start's labels, perhaps
    weights = jnp.where(is_unnamed, first_background_weight(weights), weights)
    # Only the lightest goes while there are iterations left, since its rows may lift the others.
    light = too_light(model, weights, stopping.min_weight)
    is_lightest = jnp.arange(len(light)) == jnp.argmin(jnp.where(light, weights, jnp.inf))
    weights = jnp.where(light & (is_last | is_lightest), 0, weights)
    weights /= jnp.sum(weights)

    def fitted(new: Array, held: Array) -> Array:
        return jnp.where(is_component.reshape(-1, *[1] * (new.ndim - 1)), new, held)

    components = jax.tree.map(fitted, update.components, old.components)
    by_weights = (weights - old.weights) ** 2 / jnp.where(weights > 0, weights, 1)
    distance = jnp.sum(weights * jnp.where(is_component, update.distance, 0) + by_weights)
    return old._replace(weights=weights, components=components), update.approximate, distance


def too_light(model: Model, weights: Array, min_weight: Array) -> Array:
    """The components that must go, lightest first, before the rest all reach `min_weight`."""
    index, is_component = jnp.arange(len(weights)), model.is_component(len(weights))
    ties = (weights == weights[:, None]) & (index <= index[:, None])
    stays = (weights > weights[:, None]) | ties | ~is_component
    remaining = jnp.sum(jnp.where(stays, weights, 0), axis=1)
    return is_component & (weights > 0) & (weights < min_weight * remaining)
