"""Starts for EM, made from the sample's rows: new ones, and changes to the best so far.

A vacant place is filled as in greedy k-means++. A few rows are drawn, by their distance from the
components in place, and the candidate through them that would add most to the likelihood wins.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from numpyro_watson.distributions.draws import uniforms
from numpyro_watson.em.assignment import column_max, nearest
from numpyro_watson.em.loop import Solution
from numpyro_watson.em.model import Model
from numpyro_watson.families.components import Components, Mixture
from numpyro_watson.families.seeding import Seeding
from numpyro_watson.families.steps import Steps
from numpyro_watson.tables.blocks import ROW_MULTIPLE, Block, Blocks, running_total
from numpyro_watson.tables.rows import FEW_ROWS

STRATEGIES = ("spread", "random")

_NUM_CANDIDATES = 8
_OWN_ROW = 1e-5  # a squared distance; the row through which a candidate passes is no vote for it


class _Filling(NamedTuple):
    components: Components
    vacant: Array  # (K,)
    top: Array  # each row's highest log(weight × density) so far, (blocks, rows)
    distance: Array  # and its least squared distance to a component


def reseed(
    key: Array,
    model: Model,
    sample: Blocks,
    best: Solution,
    active: Array,
    *,
    is_swap: Array,
    is_simple: Array,
    spread: Array,
) -> tuple[Array, Mixture]:
    """A new key, and `best` with all its `active` components replaced, or one or two in a swap.

    If `is_simple`, the trial keeps to the shapes that are hardest to overfit.
    """
    base = best.mixture
    (size, width), dtype = base.components.loc.shape, base.weights.dtype
    shapes = (3,), (width,), (size, 2 + 2 * _NUM_CANDIDATES)
    (key,), (removal, direction, draws) = uniforms(key, dtype, *shapes)
    family, seeding, is_component = model.family, model.family.seeding, model.is_component(size)
    form = seeding.trial_form(base.form, is_simple)
    vacant = active & is_component & (~is_swap | (base.weights == 0))
    vacant |= is_swap & _least_missed(removal, family, sample, best, is_component)

    # New components and the background get equal weights, and the others keep their proportions.
    afresh = vacant | ~is_component
    kept = jnp.where(afresh, 0, base.weights)
    weight = 1 / jnp.sum(afresh | (kept > 0)).astype(dtype)
    kept *= (1 - weight * jnp.sum(afresh)) / jnp.maximum(jnp.sum(kept), jnp.finfo(dtype).tiny)
    log_weight = jnp.log(weight)

    def fill(state: _Filling) -> _Filling:
        k = jnp.argmax(state.vacant).astype(jnp.uint32)
        distance = jnp.where(state.distance > 4 * jnp.finfo(dtype).eps, state.distance, 0)
        chance = jnp.where(spread, jnp.minimum(distance, 1), jnp.sign(distance))
        first, second = _draw_rows(sample, chance, draws[k, 2:], width).reshape(2, -1, width)
        # Another direction for each component, without K p more random numbers.
        turned = jnp.sin(2 * jnp.pi * (direction + draws[k, 1]))
        candidates = seeding.candidates(first, second, turned, draws[k, 0], form)
        seed = _best_candidate(seeding, sample, candidates, log_weight, state.top, spread)
        top, distance = _cover(seeding, sample, seed, log_weight[None])
        new = family.from_round(seed)
        return _Filling(
            jax.tree.map(
                partial(lax.dynamic_update_index_in_dim, index=k, axis=0), state.components, new
            ),
            state.vacant & (jnp.arange(size) != k),
            jnp.maximum(state.top, top),
            jnp.minimum(state.distance, distance),
        )

    top, distance = _cover(family, sample, base.components, jnp.log(kept))
    top = jnp.maximum(top, seeding.least_log_joint(log_weight))
    filled = lax.while_loop(
        lambda state: jnp.any(state.vacant), fill, _Filling(base.components, vacant, top, distance)
    )
    return key, Mixture(jnp.where(afresh, weight, kept), filled.components, form)


def _least_missed(
    levels: Array, family: Steps, sample: Blocks, best: Solution, among: Any
) -> Array:
    """One of the components whose rows would miss them least, and half the time any other too."""
    mixture = best.mixture
    is_flawed = family.is_degenerate(mixture.components.kappa)
    is_flawed |= family.overfit(mixture, best.rows)[0]

    def loss(block: Block) -> Array:
        logits, _ = family.screen(mixture.components, jnp.log(mixture.weights), block.rows)
        top, mine = column_max(logits), nearest(logits, block)[0]
        second = column_max(jnp.where(mine > 0, -jnp.inf, logits))
        return mine @ (block.weight * jnp.minimum(top - second, family.dim))

    present = among & (mixture.weights > 0)
    cost = jnp.where(is_flawed, -1, sample.sum(loss))
    rank = jnp.sum(jnp.where(present, cost, jnp.inf) < cost[:, None], axis=1)
    number = jnp.sum(present).astype(cost.dtype)
    first = rank == jnp.floor(levels[0] ** 3 * number)
    second = (rank == jnp.floor(levels[1] * number)) & (levels[2] < 0.5)
    return present & (first | second)


def _cover(
    owner: Steps | Seeding, sample: Blocks, components: Components, log_weights: Array
) -> tuple[Array, Array]:
    """Each row's highest log(weight × density) and least distance, among these components."""

    def measure(place: Any) -> tuple[Array, Array]:
        logits, distance = owner.screen(components, log_weights, sample.block(place).rows)
        distance = jnp.where(log_weights[:, None] > -jnp.inf, distance, 1)
        return column_max(logits), -column_max(-distance)

    num_blocks = len(sample.stack.weight)
    if num_blocks == 1:
        return jax.tree.map(lambda values: values[None], measure(0))
    return lax.map(measure, jnp.arange(num_blocks))


def _place(sample: Blocks, block: Block) -> Array:
    """Among this device's blocks."""
    return (block.number - sample.stack.number[0]).astype(jnp.uint32)


def _draw_rows(sample: Blocks, chance: Array, levels: Array, width: int) -> Array:
    """A row for each of the uniform `levels`, with odds of its weight times its `chance`."""
    eps = jnp.finfo(chance.dtype).eps
    # The floor covers a table with fewer distinct rows than components.
    cumulative = _running_sums((sample.stack.weight * (chance + eps**2)).ravel())
    before, after, whole = running_total(cumulative[-1], sample.layout.axes)
    targets = levels * whole * (1 - eps)
    is_last = np.arange(len(cumulative)) == len(cumulative) - 1
    index = jnp.argmax((cumulative > (targets - before)[:, None]) | is_last, axis=1)
    index = jnp.where((before <= targets) & (targets < after), index, -1)

    def take(block: Block) -> Array:
        size = len(block.weight)
        chosen = jnp.arange(size) == (index - size * _place(sample, block).astype(int))[:, None]
        return block.rows.combine(chosen.astype(chance.dtype), width)

    return sample.sum(take)


def _running_sums(values: Array) -> Array:
    """``cumsum``, which XLA compiles as seven kernels. For a few values, two products serve."""
    if len(values) > FEW_ROWS or len(values) % ROW_MULTIPLE:
        return jnp.cumsum(values)
    within = values.reshape(-1, ROW_MULTIPLE) @ np.tri(ROW_MULTIPLE, dtype=values.dtype).T
    return (within + np.tri(len(within), k=-1, dtype=values.dtype) @ within[:, -1:]).ravel()


def _best_candidate(
    seeding: Seeding,
    sample: Blocks,
    candidates: Components,
    log_weight: Array,
    top: Array,
    spread: Array,
) -> Components:
    """The one that would add most to the likelihood, with a first dimension of one."""

    def gain(block: Block) -> Array:
        logits, distance = seeding.screen(candidates, log_weight, block.rows)
        excess = jnp.maximum(logits - top[_place(sample, block)], 0)
        return jnp.where(distance > _OWN_ROW, excess, 0) @ block.weight

    gains = sample.sum(gain)
    gains = jnp.where(spread | (jnp.arange(_NUM_CANDIDATES) == 0), gains, -1)
    variant, winner = jnp.divmod(jnp.argmax(gains).astype(jnp.uint32), _NUM_CANDIDATES)
    return jax.tree.map(
        lambda leaf: leaf[variant % leaf.shape[0], winner % leaf.shape[1]][None], candidates
    )
