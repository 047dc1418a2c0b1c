"""Adds components to a mixture or removes some, to make a start for EM.

A mixture's arrays have slots to spare, and a slot of weight zero is vacant. A new component is a
seed or a twin. A seed is a round law through one row, and finds a cluster that no component
explains. A twin is a copy of a component, turned a little towards one of its rows, so that EM
divides those rows in two. Components are added in a few batches, however many are wanted.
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
from numpyro_watson.families.components import Components, Mixture, where_each
from numpyro_watson.families.seeding import Seeding
from numpyro_watson.families.steps import Steps
from numpyro_watson.geometry import adjoint, renormalize, square
from numpyro_watson.tables.blocks import Block, Blocks, running_total

STRATEGIES = ("spread", "random")

_NUM_BATCHES = 6
# Each seed is the best of several candidates, as in greedy k-means++. A candidate's row is drawn in
# proportion to a power of its squared distance from the components so far. The highest power finds
# a lost cluster in many dimensions, where distances differ little. Zero finds a tight cluster
# inside a broad one.
_POWERS = np.array([1, 0, 2, 8] * 2)
# A candidate is bound to fit the row that it was built through, so that row is no evidence for it.
# Rows within this squared distance of a candidate are left out of its gain.
_OWN_ROW = 1e-5
_TWIN_CHANCE = _TWIN_TURN = 0.5  # a twin turns about this fraction of the way to its row
_LEAST_COS = 1e-3


class Move(NamedTuple):
    target: Any  # the number of components afterwards
    is_restart: Any  # whether to remove every component first
    is_simple: Any  # whether to keep to the shapes that are hardest to overfit
    is_exchange: Any  # whether the round prunes first, and then adds only seeds
    spread: Any  # if false, seeds go through any rows, and there is no choice among candidates
    noise: Any  # each cost of a removal is scaled by a uniform number to this power


class _Growth(NamedTuple):
    components: Components
    wanted: Array  # (K,): the vacant slots that are still to be filled
    top: Array  # each row's highest log(weight × density) so far, (blocks, rows)
    distance: Array  # each row's least squared distance to a component so far, (blocks, rows)


def resize(
    sample: Blocks, model: Model, key: Array, old: Solution, move: Move
) -> tuple[Array, Mixture]:
    """Return a new random key, and `old` with components added or removed."""
    base, family, room = old.mixture, model.family, len(old.mass)
    shapes = (room,), base.components.loc.shape[1:], (room, 3 + len(_POWERS))
    (key,), (noise, *uniform) = uniforms(key, old.mass.dtype, *shapes)
    is_component = model.is_component(room)
    kept = is_component & (base.weights > 0) & ~move.is_restart
    prune = partial(_prune, sample, family, old, kept, move, noise)
    kept = lax.cond(jnp.sum(kept) > move.target, prune, lambda: kept)
    vacant = is_component & ~kept
    wanted = vacant & (jnp.cumsum(vacant) <= move.target - jnp.sum(kept))

    # Each new component, and any background with them, gets an equal share of the weight. The
    # others divide the rest in their old proportions.
    afresh = wanted | (~is_component & jnp.any(wanted))
    share = 1 / (move.target + model.background).astype(noise.dtype)
    weights = jnp.where(afresh | vacant, 0, base.weights)
    weights *= (1 - share * jnp.sum(afresh)) / jnp.where(weights.any(), jnp.sum(weights), 1)
    weights = jnp.where(afresh, share, weights)
    form = family.seeding.trial_form(base.form, move.is_simple)
    base = Mixture(weights, base.components, form, model.label_law.first_chain(weights))
    grow = partial(_grow, sample, family, base, kept, wanted, move, uniform)
    return key, base._replace(components=lax.cond(jnp.any(wanted), grow, lambda: base.components))


def _prune(
    sample: Blocks, family: Steps, old: Solution, kept: Array, move: Move, noise: Array
) -> Array:
    """Remove from the mask `kept` (K,) the components whose loss would cost least.

    The cost is the score that a component's rows would lose by moving to their second choices. Two
    components that share a cluster each seem cheap, so the heir of one that goes must stay.
    Degenerate and overfitted components go first.
    """
    mixture, slots = old.mixture, np.arange(len(kept))

    def losses(block: Block) -> tuple[Array, Array]:
        logits, _ = family.screen(mixture.components, jnp.log(mixture.weights), block.rows)
        top, others = column_max(logits), jnp.where(nearest(logits, block)[0], -jnp.inf, logits)
        second, mine = column_max(others), jnp.where(logits >= top, block.weight, 0)
        return mine @ jnp.minimum(top - second, family.dim), mine @ (logits >= second).T

    cost, inherited = sample.sum(losses)
    is_flawed = family.is_degenerate(mixture.components.kappa)
    is_flawed |= family.overfit(mixture, old.rows)[0]
    cost = cost * noise ** (move.noise * (1 + move.is_exchange)) - 4 * family.dim * is_flawed
    heirs = jnp.where(move.is_exchange, -1, jnp.argmax(inherited * (slots != slots[:, None]), 1))

    def remove(state: tuple[Array, Array]) -> tuple[Array, Array]:
        kept, cost = state
        cheapest = jnp.argmin(jnp.where(kept, cost, jnp.inf))
        return kept & (slots != cheapest), cost + family.dim * (slots == heirs[cheapest])

    return lax.while_loop(lambda state: jnp.sum(state[0]) > move.target, remove, (kept, cost))[0]


def _grow(
    sample: Blocks, family: Steps, base: Mixture, kept: Array, wanted: Array, move: Move, draws: Any
) -> Components:
    """Fill the `wanted` slots of `base`, given uniform `draws` of shapes (p,) and (K, ...)."""
    (direction, levels), seeding, spread = draws, family.seeding, move.spread
    log_weights, log_share = jnp.log(base.weights * kept), jnp.log(base.weights * wanted).max()
    batch = max(len(kept) // _NUM_BATCHES, 1)
    powers = spread * _POWERS[: len(_POWERS) // min(batch, 2)]  # a batch can afford fewer
    # Multiples of one random vector give each seed a direction, with no more random numbers.
    turns = direction * np.arange(1, batch + 1)[:, None]

    def add_batch(state: _Growth) -> _Growth:
        rank = jnp.cumsum(state.wanted) - state.wanted
        is_filled = state.wanted & (rank < batch)
        own = (is_filled & (rank == np.arange(batch)[:, None])) @ levels
        rows = _draw_rows(sample, state.distance, powers, own.T[-len(powers) :], len(direction))
        across = jnp.sin(2 * jnp.pi * (turns + own[:, 2:3]))
        candidates = seeding.candidates(rows, jnp.roll(rows, 1, 0), across, own[:, :1], base.form)
        seeds, gain = _best_seeds(sample, seeding, candidates, log_share, state.top, spread)
        is_twin = (own[:, 1] < _TWIN_CHANCE * ~move.is_exchange) | (gain <= 0)
        twins, is_turned = _twins(family, base.components, kept, rows[0])
        is_twin &= jnp.any(kept) & spread & is_turned
        new = where_each(is_twin, twins, family.from_round(seeds))
        new = jax.tree.map(lambda leaf: leaf[jnp.minimum(rank, batch - 1)], new)
        top, distance = _cover(sample, seeding, seeds, jnp.where(is_twin, -jnp.inf, log_share))
        top, distance = jnp.maximum(state.top, top), jnp.minimum(state.distance, distance)
        components = where_each(is_filled, new, state.components)
        return _Growth(components, state.wanted & ~is_filled, top, distance)

    top, distance = _cover(sample, family, base.components, log_weights)
    top = jnp.maximum(top, seeding.least_log_joint(log_share))
    first = _Growth(base.components, wanted, top, distance)
    return lax.while_loop(lambda state: jnp.any(state.wanted), add_batch, first).components


def _twins(family: Steps, parents: Any, kept: Array, rows: Array) -> tuple[Components, Array]:
    """Copy the component whose axis is nearest to each of the `rows`, and turn it towards that.

    Also return which have turned. A row at a right angle leaves a copy, which EM can never part.
    """
    loc, rows = family.as_given(parents.loc), family.as_given(rows)
    parent = jnp.argmax(jnp.where(kept, square(rows @ adjoint(loc)), -1), axis=1)
    twins, loc = jax.tree.map(lambda leaf: leaf[parent], parents), loc[parent]
    cos = jnp.sum(loc * rows.conj(), axis=1, keepdims=True)
    halfway = loc + _TWIN_TURN / 2 * cos * (rows - cos.conj() * loc)
    mirror = family.as_given(renormalize(family.as_stored(halfway)))[:, None]

    def turn(stored: Array) -> Array:
        axes = family.as_given(stored).reshape(len(rows), -1, rows.shape[1])
        axes = 2 * jnp.sum(axes * mirror.conj(), axis=2, keepdims=True) * mirror - axes
        return family.as_stored(axes).reshape(stored.shape)

    loc, axes = jax.tree.map(turn, (twins.loc, twins.axes))
    return twins._replace(loc=loc, axes=axes), abs(cos[:, 0]) > _LEAST_COS


def _cover(
    sample: Blocks, owner: Steps | Seeding, components: Components, log_weights: Array
) -> tuple[Array, Array]:
    """Return `top` and `distance` of `_Growth`, for the `components` of positive weight."""

    def measure(block: Block) -> tuple[Array, Array]:
        logits, distance = owner.screen(components, log_weights, block.rows)
        distance = jnp.where(log_weights[:, None] > -jnp.inf, distance, 1)
        return column_max(logits), -column_max(-distance)

    return lax.map(measure, sample.stack)


def _place(sample: Blocks, block: Block) -> Array:
    """Return the index of `block` among the sample's blocks on this device."""
    return (block.number - sample.stack.number[0]).astype(jnp.uint32)


def _draw_rows(sample: Blocks, distance: Array, powers: Array, levels: Array, width: int) -> Array:
    """Draw a row (C, B, p) at each of the uniform `levels` (C, B), by weight × distance ** power.

    A row that lies on a component is drawn only if all do, as when few rows are distinct.
    """
    eps, distance = jnp.finfo(distance.dtype).eps, jnp.minimum(distance.ravel(), 1)
    chance = jnp.where(distance > 4 * eps, distance ** powers[:, None].astype(distance.dtype), 0)
    cumulative = jnp.cumsum(sample.stack.weight.ravel() * (chance + eps**3), axis=1)
    before, after, whole = running_total(cumulative[:, -1:], sample.layout.axes)
    targets = levels * whole * (1 - eps)
    is_last = np.arange(len(distance)) == len(distance) - 1
    index = jnp.argmax((cumulative[:, None] > (targets - before)[..., None]) | is_last, axis=2)
    index = jnp.where((before <= targets) & (targets < after), index, -1).ravel()

    def take(block: Block) -> Array:
        size = len(block.weight)
        chosen = jnp.arange(size) == (index - size * _place(sample, block).astype(int))[:, None]
        return block.rows.combine(chosen.astype(distance.dtype), width)

    return sample.sum(take).reshape(*levels.shape, width)


def _best_seeds(
    sample: Blocks, seeding: Seeding, candidates: Any, log_share: Array, top: Array, spread: Array
) -> tuple[Components, Array]:
    """Choose B seeds from `candidates` (values of κ, C, B), and return them with their gains.

    A candidate gains on each row where its log(weight × density) exceeds `top`.
    """

    def gain(block: Block) -> Array:
        logits, distance = seeding.screen(candidates, log_share, block.rows)
        excess = jnp.maximum(logits - top[_place(sample, block)], 0)
        return jnp.where(distance > _OWN_ROW, excess, 0) @ block.weight

    gains = sample.sum(gain)
    _, number, batch = gains.shape
    gains = jnp.where(spread | (np.arange(number)[:, None] == 0), gains, -1).reshape(-1, batch)
    variant, winner = jnp.divmod(jnp.argmax(gains, axis=0).astype(jnp.uint32), number)

    def chosen(leaf: Array) -> Array:
        return leaf[variant % leaf.shape[0], winner % leaf.shape[1], np.arange(batch)]

    return jax.tree.map(chosen, candidates), gains.max(axis=0)
