"""Moves of two components at a time, with the rows' labels summed out.

Given the labels, a sweep (one iteration of the Gibbs sampler) can change overlapping components
only a little. The moves in resplit.py and split_merge.py change them a lot. Each offers several
candidates for the pair, of which the first is the current pair, and one is picked in proportion to
its posterior density times a factor that the move supplies. This is Tjelmeland's method of multiple
proposals.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from numpyro_watson.bayes.problem import Problem
from numpyro_watson.bayes.samplers.gibbs import resplit, split_merge
from numpyro_watson.bayes.samplers.gibbs.observations import (
    Observations,
    log_axis_prior,
    log_kappa_prior,
)
from numpyro_watson.distributions.draws import uniforms
from numpyro_watson.em.assignment import column_max, draw_labels
from numpyro_watson.families.components import Parameters
from numpyro_watson.families.watson.m_step import as_mixture, log_joint

_MIN_RESPLITS = 4  # a sweep tries this many pairs, or one for each component if that is more
# A split's candidates are drawn blindly, and seldom hit a posterior that is narrow or has many
# dimensions. So splits are tried only up to _MAX_DIM_TO_SPLIT, and on a table of r times
# _ROWS_TO_SPLIT rows only in one sweep out of r.
_NUM_SPLITS, _MAX_DIM_TO_SPLIT, _ROWS_TO_SPLIT = 4, 8, 200
_NUM_CANDIDATES = 16  # this count includes the current pair
# Caps the log of a component's weighted density at a row, relative to the largest such value in the
# current mixture, so that the exponential is finite in float32.
_MAX_LOG_GAIN = 80.0


def move_pairs(key: Array, problem: Problem, table: Observations, law: Parameters) -> Parameters:
    """Pair each component in turn with another, and move each pair that overlaps.

    The turns begin at a random component. A component's partner is the one whose index is a random
    offset further on, cyclically. The first few turns split and merge, and the rest resplit.
    """
    size, dtype = problem.num_components, law.loc.dtype
    num_splits = _NUM_SPLITS * (problem.dim <= _MAX_DIM_TO_SPLIT)
    turns = np.arange(num_splits + max(size, _MIN_RESPLITS), dtype=np.int32)
    (key,), (for_first, for_partners, coin) = uniforms(key, dtype, (), (), ())
    first = turns + (for_first * size).astype(np.int32)
    offset = 1 + (for_partners * (size - 1)).astype(np.int32).clip(max=size - 2)
    pairs = lax.rem(jnp.stack([first, first + offset], axis=1), np.int32(size))
    num_rows = jnp.sum(table.present, dtype=dtype)

    def first_due(start: Any, law: Parameters) -> Array:
        each = _take(law, pairs)
        is_due = resplit.overlap(each, num_rows)
        if num_splits:
            can_split = split_merge.can_merge(each) & (coin * num_rows < _ROWS_TO_SPLIT)
            is_due = jnp.where(turns < num_splits, can_split, is_due)
        return jnp.min(jnp.where(is_due & (turns >= start), turns, np.int32(len(turns))))

    def move(state: tuple[Array, Array, Parameters]) -> tuple[Array, Array, Parameters]:
        turn, key, law = state
        shapes = (
            (_NUM_CANDIDATES + 1, 2),
            (_NUM_CANDIDATES - 1, problem.dim + 3 if num_splits else 0),
        )
        (key,), (for_choice, for_resplit, for_split) = uniforms(key, dtype, (), *shapes)
        pair = _take(law, pairs[turn])
        by_resplit = partial(resplit.propose, for_resplit, pair, num_rows)
        by_split = partial(split_merge.propose, for_split, pair)
        offer = lax.cond(turn < num_splits, by_split, by_resplit) if num_splits else by_resplit()
        law = _choose(for_choice, problem, table, law, pairs[turn], *offer)
        return first_due(turn + 1, law), key, law

    state = first_due(0, law), key, law
    return lax.while_loop(lambda state: state[0] < len(turns), move, state)[2]


def _take(law: Parameters, places: Array) -> Parameters:
    return jax.tree.map(lambda leaf: leaf.at[places].get(mode="promise_in_bounds"), law)


def _choose(
    level: Array,
    problem: Problem,
    table: Observations,
    law: Parameters,
    pair: Array,
    candidates: Parameters,
    log_factor: Array,
) -> Parameters:
    """Return the mixture `law` with one of the `candidates` (M, 2) at the two indices in `pair`."""
    places = np.arange(problem.num_places)
    is_other = (places != pair[0]) & (places != pair[1])
    log_mass = _log_likelihoods(table, law, is_other, candidates)
    log_mass += _log_prior(problem, pair, candidates) + log_factor
    log_mass = jnp.where(jnp.isfinite(log_mass), log_mass, -jnp.inf).astype(level.dtype)
    chosen = draw_labels(level, jnp.exp(log_mass - log_mass.max())[:, None])[0]
    chosen = jnp.where(jnp.isfinite(log_mass[0]), chosen, 0)

    def put(whole: Array, each: Array) -> Array:
        stays = (is_other | (chosen == 0)).reshape(-1, *[1] * (whole.ndim - 1))
        return jnp.where(stays, whole, each[chosen][(places == pair[1]).astype(np.int32)])

    return jax.tree.map(put, law, candidates)


def _log_prior(problem: Problem, pair: Array, candidates: Parameters) -> Array:
    """Return each candidate's log prior density, up to a constant."""
    alpha = jnp.asarray(problem.weights_prior.concentration)[pair]
    terms = (alpha - 1) * jnp.log(candidates.weights)
    terms += log_kappa_prior(problem, pair, candidates.kappa)
    return jnp.sum(terms + log_axis_prior(problem, pair, candidates.loc), axis=1)


def _log_likelihoods(
    table: Observations, law: Parameters, is_other: Array, candidates: Parameters
) -> Array:
    """Return the log-likelihood of the mixture `law` with each candidate replacing the pair.

    The values omit a common constant. `is_other` marks the components outside the pair.
    """
    (size, dim), pairs = law.loc.shape, jax.tree.map(lambda a: lax.collapse(a, 0, 2), candidates)
    every = as_mixture(jax.tree.map(lambda *parts: jnp.concatenate(parts), law, pairs))
    logits = log_joint(dim, every, table.rows)
    top = column_max(logits[:size])
    odds = jnp.exp(jnp.minimum(logits - top, _MAX_LOG_GAIN))
    new = odds[size:].reshape(len(candidates.weights), 2, -1)
    density = new[:, 0] + new[:, 1] + is_other.astype(top.dtype) @ odds[:size]
    return jnp.where(table.present, jnp.log(density), 0) @ jnp.ones_like(top)
