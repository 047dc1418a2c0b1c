"""The M-step: update the components and the mixing weights, and drop components of low weight.

The family, such as Watson or Bingham, updates the components. A mixture may also have a background,
a uniform component of which only the weight is fitted.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from numpyro_watson.em.model import Model
from numpyro_watson.families.components import Mixture, where_each
from numpyro_watson.families.steps import SEED_STEP, Stage, Sums, Update
from numpyro_watson.linalg.eigenvectors import Shares
from numpyro_watson.runtime.host import namespace
from numpyro_watson.tables.sources import AnyBlocks

_FIRST_BACKGROUND_WEIGHT = 0.1  # for a start that gives the background no weight


def first_background_weight(weight: Any) -> Any:
    """Replace a background weight of zero with a positive one, since EM cannot raise a zero."""
    return namespace(weight).where(weight == 0, _FIRST_BACKGROUND_WEIGHT, weight)


def m_step(
    blocks: AnyBlocks, model: Model, old: Mixture, shares: Shares, sums: Sums, stage: Stage
) -> tuple[Mixture, Array, Array]:
    """Update the `old` mixture from the `sums` that its E-step found.

    `shares` gives sample weight × responsibility for a batch of rows, in case the family must read
    the rows again. `stage` gives the iteration, and whether the update must be an exact maximum.

    Returns:
        The new mixture, whether an iterative solver left any axis short of full accuracy, and the
        squared distance from the old mixture in the Fisher metric.
    """
    # The family does not fit the background, so it is shown an empty component there.
    is_component = model.is_component(len(old.weights))
    own = sums._replace(mass=sums.mass * is_component, rows=sums.rows * is_component)
    update = model.family.m_step(blocks, shares, own, old, stage)
    return _weigh(model, old, sums, update, stage)


@jax.jit
def _weigh(
    model: Model, old: Mixture, sums: Sums, update: Update, stage: Stage
) -> tuple[Mixture, Array, Array]:
    """Complete the family's `update` with new mixing weights, and return what `m_step` does.

    The background keeps its uniform distribution, whatever the update holds for it.
    """
    is_component, is_last = model.is_component(len(sums.mass)), stage.is_last
    weights = model.label_law.weights(old.weights, sums.mass, is_component)
    # Starting labels may give the background no rows. If iterations follow, it needs some weight.
    is_unnamed = ~is_component & (stage.step == SEED_STEP) & ~is_last
    weights = jnp.where(is_unnamed, first_background_weight(weights), weights)
    # The rows of a dropped component may lift the others above min_weight, so only the lightest is
    # dropped at each iteration. The last iteration drops all that are too light.
    light = too_light(model, weights, stage.min_weight)
    is_lightest = jnp.arange(len(light)) == jnp.argmin(jnp.where(light, weights, jnp.inf))
    weights = jnp.where(light & (is_last | is_lightest), 0, weights)
    weights /= jnp.sum(weights)
    components = where_each(is_component, update.components, old.components)
    by_weights = (weights - old.weights) ** 2 / jnp.where(weights > 0, weights, 1)
    distance = jnp.sum(weights * jnp.where(is_component, update.distance, 0) + by_weights)
    chain, by_chain = model.label_law.next_chain(old.chain, sums.counts)
    new = old._replace(weights=weights, components=components, chain=chain)
    return new, update.approximate, distance + by_chain


def too_light(model: Model, weights: Array, min_weight: Array) -> Array:
    """Mark the components (K,) that must be dropped for all the rest to reach `min_weight`.

    A component is marked if its weight would still be too low after every lighter component had
    been dropped and the weights renormalised. The background is never marked.
    """
    index, is_component = jnp.arange(len(weights)), model.is_component(len(weights))
    ties = (weights == weights[:, None]) & (index <= index[:, None])
    stays = (weights > weights[:, None]) | ties | ~is_component
    remaining = jnp.sum(jnp.where(stays, weights, 0), axis=1)
    return (weights > 0) & (weights < min_weight * remaining) & is_component
