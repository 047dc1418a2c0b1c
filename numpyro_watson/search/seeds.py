"""Starts for EM, made from the sample's rows: new ones, and changes to the best so far.

A vacant place is filled as in greedy k-means++. A few rows are drawn, by their distance from the
components in place, and the cap or girdle through them that would add most to the likelihood wins.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from numpyro_watson.em.e_step import column_max, first_at, log_joint_density, one_hot
from numpyro_watson.em.model import Components, Model
from numpyro_watson.families.concentration import is_capped
from numpyro_watson.geometry import renormalize
from numpyro_watson.tables.blocks import Block, Blocks, running_total

STRATEGIES = ("spread", "random")

_NUM_CANDIDATES = 8
_KAPPA_PER_DIM = np.array([0.5, 2.0, 8.0])  # each candidate is tried at these widths
_GIRDLE_CHANCE = 0.4


class Dice(NamedTuple):
    """The random numbers of one start, drawn together because each draw is slow to compile."""

    removal: Array  # (3,)
    kind: Array  # (K,)
    rows: Array  # (K, 2, candidates)
    direction: Array  # (p,)

    @classmethod
    def roll(cls, key: Array, like: Array) -> "Dice":
        size, dim = like.shape
        ends = np.cumsum([3, size, 2 * size * _NUM_CANDIDATES, dim])
        removal, kind, rows, direction = jnp.split(
            jax.random.uniform(key, (ends[-1],), like.dtype), ends[:-1]
        )
        return cls(removal, kind, rows.reshape(size, 2, -1), direction - 0.5)


def _each_block(sample: Blocks, function: Callable[[Block, Array], Any]) -> Any:
    """Stack ``function(block, its place)`` over this device's part of the sample."""
    num_blocks = sample.layout.num_sample_blocks or len(sample.stack.weight)
    return lax.map(lambda place: function(sample.block(place), place), jnp.arange(num_blocks))


def _total(sample: Blocks, function: Callable[[Block, Array], Array]) -> Array:
    """Add up ``function(block, its place)`` over the sample."""
    first = sample.stack.number[0]
    return sample.sum(lambda block: function(block, block.number - first))


def choose_vacancies(dice: Dice, model: Model, sample: Blocks, components: Components) -> Array:
    """One of the components whose rows would miss them least, and sometimes any other too."""
    log_joint = log_joint_density(model, components)

    def loss(block: Block, _: Array) -> Array:
        logits = log_joint(block.rows)
        top = column_max(logits)
        mine = one_hot(first_at(logits, top), logits)
        second = column_max(jnp.where(mine > 0, -jnp.inf, logits))
        return mine @ (block.weight * jnp.minimum(top - second, model.dim))

    present = components.weights > 0
    cost = jnp.where(is_capped(components.kappa), -1, _total(sample, loss))
    rank = jnp.sum(jnp.where(present, cost, jnp.inf) < cost[:, None], axis=1)
    number = jnp.sum(present).astype(cost.dtype)
    first = present & (rank == jnp.floor(dice.removal[0] ** 3 * number))
    second = present & (rank == jnp.floor(dice.removal[1] * number)) & (dice.removal[2] < 0.5)
    return first | second


class _Seeding(NamedTuple):
    components: Components
    vacant: Array
    top: Array  # each row's best logit so far, (blocks, rows)
    distance: Array  # and its least squared distance to a component


def fill_vacancies(
    dice: Dice,
    model: Model,
    sample: Blocks,
    base: Components,
    vacant: Array,
    girdles_allowed: Array,
    strategy: str,
) -> Components:
    """Replace the `vacant` (K,) components of `base`, which get equal shares of the weight."""
    dim, dtype = model.dim, base.kappa.dtype
    kept = jnp.where(vacant, 0, base.weights)
    weight = 1 / jnp.sum(vacant | (kept > 0)).astype(dtype)
    kept *= (1 - weight * jnp.sum(vacant)) / jnp.maximum(jnp.sum(kept), jnp.finfo(dtype).tiny)
    grid = jnp.asarray(dim * np.outer([1, -1], _KAPPA_PER_DIM).ravel(), dtype)
    weights, kappa = jnp.concatenate([kept, weight + 0 * grid]), jnp.concatenate([base.kappa, grid])
    level = log_joint_density(model, Components(weights, base.loc, kappa)).level
    level -= jnp.maximum(kappa, 0)
    size = len(kept)
    if model.diametrical:
        slope, level = jnp.ones_like(kappa), jnp.log(jnp.sign(weights))
    else:
        slope = kappa

    def cover(loc: Array, which: Array) -> tuple[Array, Array]:
        """The best logit and least distance of each row, for axes with these places in `kappa`."""

        def measure(block: Block, _: Array) -> tuple[Array, Array]:
            t = block.rows.cos(loc) ** 2
            distance = jnp.where(kappa[which, None] < 0, t * dim / 2, 1 - t)
            distance = jnp.where(weights[which, None] > 0, distance, 1)
            return column_max(slope[which, None] * t + level[which, None]), -column_max(-distance)

        return _each_block(sample, measure)

    def fill(state: _Seeding) -> _Seeding:
        k = jnp.argmax(state.vacant)
        is_girdle = girdles_allowed & ((model.kind == "girdle") | (dice.kind[k] < _GIRDLE_CHANCE))
        distance = jnp.where(state.distance > 4 * jnp.finfo(dtype).eps, state.distance, 0)
        chance = jnp.minimum(distance, 1) if strategy == "spread" else jnp.sign(distance)
        loc = _candidates(sample, chance, dice.rows[k], jnp.roll(dice.direction, k), is_girdle)
        widths = size + len(_KAPPA_PER_DIM) * is_girdle + jnp.arange(len(_KAPPA_PER_DIM))

        def gain(block: Block, place: Array) -> Array:
            t = block.rows.cos(loc) ** 2
            logits = slope[widths, None, None] * t + level[widths, None, None]
            excess = jnp.maximum(logits - state.top[place], 0)
            return jnp.where(t < 1 - 1e-5, excess, 0) @ block.weight  # a row is no vote for itself

        gains = _total(sample, gain)
        gains = gains if strategy == "spread" else gains[:, :1]
        width, winner = jnp.divmod(jnp.argmax(gains), gains.shape[1])
        top, distance = cover(loc[winner][None], widths[width][None])
        new = Components(weight, loc[winner], kappa[widths[width]])
        return _Seeding(
            jax.tree.map(lambda leaf, value: leaf.at[k].set(value), state.components, new),
            state.vacant.at[k].set(False),
            jnp.maximum(state.top, top),
            jnp.minimum(state.distance, distance),
        )

    top, distance = cover(base.loc, jnp.arange(size))
    # No row counts as worse explained than by the broadest seed, so that outliers do not rule.
    floor = level[size]
    start = _Seeding(base._replace(weights=kept), vacant, jnp.maximum(top, floor), distance)
    return lax.while_loop(lambda state: jnp.any(state.vacant), fill, start).components


def _candidates(
    sample: Blocks, chance: Array, levels: Array, direction: Array, is_girdle: Array
) -> Array:
    """Axes (candidates, p): each is a drawn row, or a girdle's normal, orthogonal to two."""
    eps = jnp.finfo(chance.dtype).eps
    # The floor covers a table with fewer distinct rows than components.
    cumulative = jnp.cumsum((sample.stack.weight[: len(chance)] * (chance + eps**2)).ravel())
    before, after, whole = running_total(cumulative[-1], sample.layout.axes)
    targets = levels.ravel() * whole * (1 - eps)
    index = jnp.sum(cumulative[:-1] <= (targets - before)[:, None], axis=1)
    index = jnp.where((before <= targets) & (targets < after), index, -1)
    places = jnp.arange(len(cumulative)).reshape(chance.shape)

    def take(block: Block, place: Array) -> Array:
        chosen = (places[place] == index[:, None]).astype(chance.dtype)
        return block.rows.combine(chosen, len(direction))

    first, second = _total(sample, take).reshape(2, -1, len(direction))

    def across(vector: Array, other: Array) -> Array:
        dot = jnp.sum(vector * other, axis=-1, keepdims=True)
        return vector - other * dot / (jnp.sum(other**2, axis=-1, keepdims=True) + eps)

    normal = across(direction, first)
    if len(direction) > 2:
        normal = across(normal, across(second, first))
    return renormalize(jnp.where(is_girdle, normal, first))
