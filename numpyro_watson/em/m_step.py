"""The M-step: the weighted MLE of each component, and the mixing weights."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array

from numpyro_watson.em.axes import Candidates, Effort, candidate_axes
from numpyro_watson.em.e_step import Assignment, Sums
from numpyro_watson.em.model import Components, Model
from numpyro_watson.families.concentration import choose, girdle_penalty, solve
from numpyro_watson.tables.sources import AnyBlocks


def m_step(
    blocks: AnyBlocks,
    assignment: Assignment,
    sums: Sums,
    old: Components,
    effort: Effort,
    girdles_allowed: Array,
    is_seed: Array,
) -> tuple[Components, Array]:
    """Update the components. An empty one keeps its axis, and gets weight 0 and κ = 0.

    Also says whether an iterative solver left any of their axes short of full accuracy.
    """
    model = assignment.log_joint.model
    filled = sums.mass > jnp.finfo(sums.mass.dtype).tiny ** 0.5
    # With fewer rows than dimensions, only the tails of soft assignments hide the missing rank.
    eligible = girdles_allowed & (sums.rows > model.dim - 0.5)
    candidates = candidate_axes(blocks, assignment, sums, filled, eligible, effort)
    established = girdles_allowed & ~is_seed & (old.kappa < 0)
    mass = jnp.where(filled, sums.mass, 0)
    # Labels and seeds fix the classes, so their girdles have not chosen their own rows.
    rows = jnp.where(is_seed, 0, sums.rows)
    return _estimate(model, old, mass, rows, candidates, eligible, established)


@jax.jit
def _estimate(
    model: Model,
    old: Components,
    mass: Array,
    rows: Array,
    candidates: Candidates,
    eligible: Array,
    established: Array,
) -> tuple[Components, Array]:
    axes, solved, unsettled = candidates
    filled, mass = mass > 0, mass / jnp.sum(mass)
    if model.diametrical:
        loc = jnp.where(filled[:, None], axes.loc[0], old.loc)
        return old._replace(loc=loc), jnp.any(unsettled[0])

    t, s = jnp.where(filled, axes.t, 0.5), jnp.where(filled, axes.s, 0.5)
    eligible &= solved
    if model.shared_concentration:
        t, s = (t @ mass)[:, None], (s @ mass)[:, None]
        eligible = jnp.all(eligible | ~filled)
        established = jnp.all(established | ~filled)

    def handicap(kappa: Array) -> Array:
        penalty = girdle_penalty(model.dim, rows, kappa)
        if model.shared_concentration:
            return jnp.sum(penalty) / jnp.maximum(jnp.sum(rows), 1)
        return penalty / jnp.maximum(rows, 1)

    solver = partial(solve, model.dim, model.method)
    is_girdle, kappa, _ = choose(solver, model.kind, t, s, eligible, established, handicap)

    loc = jnp.where(is_girdle[:, None], axes.loc[1], axes.loc[0])
    weights = (old.weights > 0).astype(mass.dtype) if model.equal_weights else mass
    if not model.shared_concentration:
        kappa = jnp.where(filled, kappa, 0)
    new = Components(weights, jnp.where(filled[:, None], loc, old.loc), kappa)
    return _keep(new, weights > 0), jnp.any(jnp.where(is_girdle, unsettled[1], unsettled[0]))


def too_light(weights: Array, min_weight: Array) -> Array:
    """The components that must go, lightest first, before the rest all reach `min_weight`."""
    index = jnp.arange(len(weights))
    ties = (weights == weights[:, None]) & (index <= index[:, None])
    remaining = jnp.sum(jnp.where((weights > weights[:, None]) | ties, weights, 0), axis=1)
    return (weights > 0) & (weights < min_weight * remaining)


@jax.jit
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
