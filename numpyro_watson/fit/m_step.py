"""The M-step: the weighted MLE of each component, and the mixing weights."""

import jax.numpy as jnp
from jax import Array

from numpyro_watson.fit.axes import Effort, candidate_axes
from numpyro_watson.fit.blocks import Blocks
from numpyro_watson.fit.concentration import choose
from numpyro_watson.fit.e_step import Sums
from numpyro_watson.fit.model import Components, Model


def m_step(
    model: Model,
    blocks: Blocks,
    sums: Sums,
    old: Components,
    effort: Effort,
    girdles_allowed: Array,
    is_seed: Array,
) -> Components:
    """Update the components. An empty one keeps its axis, and gets weight 0 and κ = 0."""
    filled = sums.mass > jnp.finfo(sums.mass.dtype).tiny ** 0.5
    mass = jnp.where(filled, sums.mass, 0)
    mass /= jnp.sum(mass)
    # With fewer rows than dimensions, only the tails of soft assignments hide the missing rank.
    eligible = girdles_allowed & (sums.rows > model.dim - 0.5)
    axes, solved = candidate_axes(model, blocks, sums, old, filled, eligible, effort)
    if model.diametrical:
        return old._replace(loc=jnp.where(filled[:, None], axes.loc[0], old.loc))

    t, s = jnp.where(filled, axes.t, 0.5), jnp.where(filled, axes.s, 0.5)
    eligible &= solved
    established = girdles_allowed & ~is_seed & (old.kappa < 0)
    if model.shared_concentration:
        t, s = (t @ mass)[:, None], (s @ mass)[:, None]
        eligible = jnp.all(eligible | ~filled)
        established = jnp.all(established | ~filled)
    is_girdle, kappa, _ = choose(model.dim, model.kind, model.method, t, s, eligible, established)

    loc = jnp.where(is_girdle[:, None], axes.loc[1], axes.loc[0])
    weights = (old.weights > 0).astype(mass.dtype) if model.equal_weights else mass
    if not model.shared_concentration:
        kappa = jnp.where(filled, kappa, 0)
    return _keep(Components(weights, jnp.where(filled[:, None], loc, old.loc), kappa), weights > 0)


def too_light(weights: Array, min_weight: Array) -> Array:
    """The components that must go, lightest first, before the rest all reach `min_weight`."""
    index = jnp.arange(len(weights))
    ties = (weights == weights[:, None]) & (index <= index[:, None])
    remaining = jnp.sum(jnp.where((weights > weights[:, None]) | ties, weights, 0), axis=1)
    return (weights > 0) & (weights < min_weight * remaining)


def drop_light(components: Components, min_weight: Array, all_at_once: Array) -> Components:
    """Drop the lightest component if it is too light: its rows may lift the others."""
    light = too_light(components.weights, min_weight)
    lightest = jnp.argmin(jnp.where(light, components.weights, jnp.inf))
    drop = light & (all_at_once | (jnp.arange(len(light)) == lightest))
    return _keep(components, (components.weights > 0) & ~drop)


def _keep(components: Components, kept: Array) -> Components:
    weights = jnp.where(kept, components.weights, 0)
    return Components(
        weights / jnp.sum(weights), components.loc, jnp.where(kept, components.kappa, 0)
    )
