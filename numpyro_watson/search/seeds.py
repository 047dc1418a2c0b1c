"""Starts for EM, made from a sample of the table's rows.

A seed is a first guess at one component. A new start seeds every component, whereas a swap keeps
the best mixture so far and replaces only a few of its components. A slot of the mixture's arrays is
vacant while it waits for its seed.

Vacant slots are filled one at a time, as in greedy k-means++. A few rows are drawn, favouring those
far from the components already chosen. Candidate components are built through these rows, and the
candidate that would add most to the likelihood becomes the seed.

The sample is stored in blocks, which are batches of rows. A mixture's form records which shapes of
component its run allows, such as bipolar ones only.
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
# A candidate is bound to fit the row that it was built through, so that row is no evidence for it.
# Rows within this squared distance of a candidate are left out of its gain.
_OWN_ROW = 1e-5


class _Filling(NamedTuple):
    """The state of the loop that fills the vacant slots."""

    components: Components
    vacant: Array  # (K,)
    top: Array  # each row's highest log(weight × density) so far, (blocks, rows)
    distance: Array  # each row's least squared distance to a component so far, (blocks, rows)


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
    """Make a start for EM by replacing some or all of the components of `best` with seeds.

    Args:
        active: (K,), true for every slot that is not padding.
        is_swap: replace only the empty components and those that `_least_missed` picks, usually
            one or two. Otherwise all are replaced.
        is_simple: keep the run to the shapes of component that are hardest to overfit.
        spread: favour distant rows, and take the best of several candidates. Otherwise each seed
            is built through rows drawn by their sample weights, among those on no component.

    Returns:
        A new random key, and the starting mixture.
    """
    base = best.mixture
    (size, width), dtype = base.components.loc.shape, base.weights.dtype
    shapes = (3,), (width,), (size, 2 + 2 * _NUM_CANDIDATES)
    (key,), (removal, direction, draws) = uniforms(key, dtype, *shapes)
    family, seeding, is_component = model.family, model.family.seeding, model.is_component(size)
    form = seeding.trial_form(base.form, is_simple)
    vacant = active & is_component & (~is_swap | (base.weights == 0))
    vacant |= is_swap & _least_missed(removal, family, sample, best, is_component)

    # Each seed, and any background, gets one over the number of slots in use as its weight. The
    # components that are kept divide the remainder in their old proportions.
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
        # Shifting one random vector gives each component its own direction, without drawing K × p
        # more random numbers.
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
    weights = jnp.where(afresh, weight, kept)
    return key, Mixture(weights, filled.components, form, model.label_law.first_chain(weights))


def _least_missed(
    levels: Array, family: Steps, sample: Blocks, best: Solution, among: Any
) -> Array:
    """Choose at random which of the components in `among` a swap replaces, as a mask (K,).

    Components are ranked by the log-likelihood that their rows would lose by moving to their second
    best component. Degenerate or overfitted components come first. One rank is drawn with a strong
    bias towards the smallest loss, and half the time a second is drawn uniformly. Components that
    tie are chosen together. `levels` (3,) are the uniform random numbers for these draws.
    """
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
    # The flawed components tie at rank 0, and so hold all the ranks below their count.
    ranks_held = jnp.where(is_flawed, jnp.sum(is_flawed & present), 1)

    def holds(level: Array) -> Array:
        return (rank <= level * number) & (level * number < rank + ranks_held)

    return present & (holds(levels[0] ** 3) | (holds(levels[1]) & (levels[2] < 0.5)))


def _cover(
    owner: Steps | Seeding, sample: Blocks, components: Components, log_weights: Array
) -> tuple[Array, Array]:
    """Measure how well the `components` of positive weight explain each row of the sample.

    Returns:
        Each row's highest log(weight × density), and its least squared distance to a component.
        Both have shape (blocks, rows).
    """

    def measure(place: Any) -> tuple[Array, Array]:
        logits, distance = owner.screen(components, log_weights, sample.block(place).rows)
        distance = jnp.where(log_weights[:, None] > -jnp.inf, distance, 1)
        return column_max(logits), -column_max(-distance)

    num_blocks = len(sample.stack.weight)
    if num_blocks == 1:
        return jax.tree.map(lambda values: values[None], measure(0))
    return lax.map(measure, jnp.arange(num_blocks))


def _place(sample: Blocks, block: Block) -> Array:
    """Return the index of `block` among the sample's blocks on this device."""
    return (block.number - sample.stack.number[0]).astype(jnp.uint32)


def _draw_rows(sample: Blocks, chance: Array, levels: Array, width: int) -> Array:
    """Draw rows of the sample with probability proportional to sample weight × `chance`.

    Each of the uniform random `levels` gives one row, returned as a dense vector of length `width`.
    """
    eps = jnp.finfo(chance.dtype).eps
    # If the table has fewer distinct rows than components, every chance may be zero. Adding eps²
    # lets a row be drawn even then.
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
    """Return the cumulative sums of `values`.

    XLA compiles ``cumsum`` as seven kernels, so to save compiling time a short array is summed by
    two products with triangular matrices.
    """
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
    """Return the candidate that would add most to the likelihood, as a batch of one component.

    A candidate gains on each row where its log(weight × density) exceeds `top`, the row's highest
    so far. Each candidate may have several variants, which differ in concentration and compete too.
    If `spread` is false, only the variants of the first candidate are compared.
    """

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
