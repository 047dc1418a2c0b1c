"""The Markov law of the rows' labels, under which EM is Baum and Welch's algorithm.

It has the methods of `IndependentLabels`. The mixture's `chain` holds the initial and transition
probabilities, and its `weights` are the fractions of the rows that each state is expected to hold.
"""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial

from numpyro_watson.em.labels import IndependentLabels, block_sums
from numpyro_watson.families.components import Chain, Mixture
from numpyro_watson.families.steps import Steps, Sums, is_filled
from numpyro_watson.inputs.memory import require_memory
from numpyro_watson.linalg.eigenvectors import Shares
from numpyro_watson.tables.blocks import Block


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class MarkovLabels(IndependentLabels):
    """The model in which each row's label depends on that of the row before it."""

    def for_trials(self, is_sampled: bool) -> IndependentLabels:
        """A sample's rows have no order."""
        return IndependentLabels() if is_sampled else self

    def first_chain(self, weights: Array) -> Chain:
        """Return the chain whose labels are independent, from which EM starts as a mixture."""
        weights /= jnp.sum(weights)
        return Chain(weights, jnp.tile(weights, (len(weights), 1)))

    def e_step(
        self,
        blocks: Any,
        family: Steps,
        labels: np.ndarray,
        mixture: Mixture,
        key: Array,
        step: Array,
    ) -> tuple[Sums, Shares]:
        states = mixture._replace(weights=jnp.sign(mixture.weights))  # an empty one emits nothing

        def emissions(block: Block) -> tuple[Array, Array]:
            weight = block.weight * blocks.totals.weight
            relative, rest = relative_emissions(family.log_joint(states, block.rows), weight)
            return jnp.exp(relative), jnp.sum(rest)

        scaled, rest = lax.map(emissions, blocks.stack)
        by_block, counts, log_likelihood = smooth(mixture.chain, scaled, blocks.stack.extras.kinds)
        sums = blocks.sum(_block_sums, family, mixture, by_block)
        score = (log_likelihood + jnp.sum(rest)) / blocks.totals.weight
        return sums._replace(score=score, counts=counts), Partial(_shares, by_block)

    def next_chain(self, old: Chain, counts: Chain) -> tuple[Chain, Array]:
        """A state that no transition leaves keeps its old probabilities.

        A few first rows would rule out every state that began no sequence. So m sequences' first
        states count as m − 1 draws, beside one for each state from the chain's whole occupancy.
        """

        def normalised(counts: Array, old: Array) -> Array:
            total = jnp.sum(counts, axis=-1, keepdims=True)
            new = jnp.where(is_filled(total), counts / jnp.where(is_filled(total), total, 1), old)
            return jnp.maximum(new, least_probability(new.dtype))

        visits, sequences = counts.initial + counts.transition.sum(axis=0), counts.initial.sum()
        prior = visits * (jnp.sum(is_filled(visits)) / jnp.sum(visits))
        firsts = counts.initial * jnp.maximum(1 - 1 / sequences, 0) + prior
        new = Chain(normalised(firsts, old.initial), normalised(counts.transition, old.transition))
        moved = jnp.sum(counts.transition * (1 - old.transition / new.transition) ** 2)
        return new, moved / jnp.maximum(jnp.sum(counts.transition), 1)

    def num_parameters(self, num_components: Any, background: bool) -> Any:
        return (num_components + background) ** 2 - 1


def _block_sums(block: Block, family: Steps, mixture: Mixture, by_block: Array) -> Sums:
    ones = jnp.ones_like(block.weight)
    return block_sums(block, family, mixture, by_block[block.number], ones, 0 * ones[0])


def _shares(by_block: Array, block: Block) -> Array:
    return by_block[block.number] * block.weight


# The forward and backward passes of a hidden Markov model, and Viterbi's path.
#
# There are K states and n steps. Several sequences lie end to end, and each step has a kind: it
# starts a sequence, continues one, or is padding and changes nothing.
#
# One step of the forward pass is too little work to vectorise. So the steps are cut into
# consecutive lanes of equal length, which are advanced side by side. A first sweep finds each
# lane's transfer matrix, which takes the probabilities before the lane to those at its end. Those
# matrices give the exact probabilities at every lane's two ends, from which the usual passes run.

PADDING, CONTINUES, STARTS = range(3)
_MAX_LANE = 256  # steps; rounding errors build up along a lane
_MAX_TERMS = 4096  # in one matrix product, which loses digits of float32 in a longer sum


class Smoothed(NamedTuple):
    probabilities: Array  # (blocks, K, n): of each state, given the whole sequence
    counts: Chain  # the expected numbers of first states and of transitions
    log_likelihood: Array


def least_probability(dtype: Any) -> float:
    """Return the floor under every initial and transition probability.

    The passes hold probabilities, not their logarithms, so an emission far less likely than another
    underflows. With this floor, every path that is lost so has another that is far more likely.
    """
    return float(np.finfo(dtype).tiny ** 0.3)


def lane_length(size: int, num_steps: int, dtype: Any) -> int:
    """Return a power of two, which divides a full block, or raise if the lanes cannot be held."""
    lane = min(2 ** int(math.log2(num_steps) / 3.5), _MAX_LANE)
    request = f"num_states, with its transfer matrices for {num_steps} steps,"
    require_memory(request, 3 * size**2 * num_steps // lane, dtype, "use fewer states or rows")
    return lane


def smooth(chain: Chain, emission: Array, kinds: Array) -> Smoothed:
    """Run both passes over steps that are stored in blocks, with `kinds` of shape (blocks, n).

    `emission` (blocks, K, n) holds the densities, scaled so that each step's largest is one.
    """
    (num_blocks, size, length), floor = emission.shape, least_probability(emission.dtype)
    initial, transition = (jnp.maximum(part, floor) for part in chain)
    lane = min(lane_length(size, kinds.size, emission.dtype), length)

    def in_lanes(values: Array, padding: int) -> Array:
        values = jnp.pad(values, [(0, 0), (0, 0), (0, -length % lane)], constant_values=padding)
        return lax.collapse(values.reshape(*values.shape[:2], -1, lane).transpose(3, 1, 0, 2), 2, 4)

    steps = in_lanes(emission, 1), in_lanes(kinds[:, None], PADDING)[:, 0]
    # One product with this matrix both advances the states' weights and adds them up.
    moves_and_adds = jnp.pad(transition.T, ((0, 1), (0, 0)), constant_values=1)

    def over_lanes(left: Array, right: Array) -> Array:
        """Add up the products (i, j) of arrays (i, lanes) and (j, lanes)."""
        num_groups = num_blocks if left.shape[1] > _MAX_TERMS else 1
        groups = (values.reshape(len(values), num_groups, -1) for values in (left, right))
        return jnp.sum(jnp.einsum("igl,jgl->ijg", *groups), axis=2)

    def predict(before: Array, kind: Array) -> tuple[Array, Array]:
        """Advance weights (K, ..., lanes) of the states by one step. Also return their sum."""
        product = jnp.tensordot(moves_and_adds, before, 1)
        afresh = initial.reshape(-1, *[1] * (before.ndim - 1)) * product[-1]
        unmoved = jnp.where(kind == STARTS, afresh, before)
        return jnp.where(kind == CONTINUES, product[:-1], unmoved), product[-1]

    def transfer(matrix: Array, step: tuple[Array, Array]) -> tuple[Array, None]:
        # With the floor, no column is far from the first in size, so its sum can scale them all.
        predicted, totals = predict(matrix, step[1])
        return predicted * (step[0] / totals[0])[:, None], None

    def forward(
        before: Array, step: tuple[Array, Array]
    ) -> tuple[Array, tuple[Array, Array, Array]]:
        predicted, total = predict(before, step[1])
        return predicted / total * step[0], (before, predicted, total)

    def backward(after: Array, step: tuple[Array, ...]) -> tuple[Array, tuple[Array, Array]]:
        before, predicted, total, kind = step
        ratio = jnp.where(kind == CONTINUES, after / predicted, 0)
        earlier = before * jnp.where(kind == CONTINUES, transition @ ratio, 1 / total)
        return jnp.where(kind == PADDING, after, earlier), (after, over_lanes(before, ratio))

    identity = np.eye(size, dtype=emission.dtype)[..., None]
    identities = jnp.broadcast_to(identity, (size, size, steps[1].shape[1]))
    matrices = jnp.moveaxis(lax.scan(transfer, identities, steps)[0], 2, 0)  # (lanes, to, from)
    ends, filtered = lax.scan(forward, _through(matrices, False), steps)
    last = ends * _through(matrices.mT, True)
    last, record, totals = last / jnp.sum(last, axis=0), (*filtered, steps[1]), filtered[2]
    smoothed, pairs = lax.scan(backward, last, record, reverse=True)[1]
    # Each sum is the likelihood of the step before, so a lane's last step has yet to be counted.
    log_likelihood = jnp.sum(jnp.log(totals)) + jnp.sum(jnp.log(jnp.sum(ends, axis=0)))
    in_blocks = smoothed.reshape(lane, size, num_blocks, -1).transpose(2, 1, 3, 0)
    probabilities = lax.collapse(in_blocks, 2, 4)[..., :length]
    firsts = jnp.einsum("bkn,bn->bk", probabilities, (kinds == STARTS).astype(emission.dtype))
    counts = Chain(jnp.sum(firsts, axis=0), transition * jnp.sum(pairs, axis=0))
    return Smoothed(probabilities, counts, log_likelihood)


def _through(matrices: Array, reverse: bool) -> Array:
    """Pass a vector through the lanes' `matrices`, and return it (K, lanes) as it meets each."""

    def step(vector: Array, matrix: Array) -> tuple[Array, Array]:
        moved = jnp.sum(matrix / jnp.sum(matrix) * vector, axis=1)
        return moved / jnp.sum(moved), vector

    even = jnp.full(matrices.shape[1], 1 / matrices.shape[1], matrices.dtype)
    return lax.scan(step, even, matrices, reverse=reverse)[1].T


def relative_emissions(log_density: Array, weight: Array) -> tuple[Array, Array]:
    """Return the log-emissions less each step's largest, and those largest (n,).

    A step's `log_density` (K, n) counts `weight` times, so one of weight zero has no emission.
    """
    log_density = jnp.where(weight > 0, log_density, 0)
    top = jnp.max(log_density, axis=0)
    is_empty = log_density == -jnp.inf  # a state whose −∞ would spoil the gradient in the weight
    relative = weight * jnp.where(is_empty, 0, log_density - top)
    return jnp.where(is_empty, -jnp.inf, relative), weight * top


def best_path(first: Array, change: Array, scores: Array, kinds: Array) -> Array:
    """Return the states (n,) with the highest total, by Viterbi's algorithm.

    The total has each step's `scores` (K, n) for its state, `first` (K,) for each sequence's first
    state, and `change` (K, K) for each pair of consecutive states. No step may be padding.
    """

    def forward(best: Array, step: tuple[Array, Array]) -> tuple[Array, Array]:
        totals = (best - jnp.max(best))[:, None] + jnp.where(step[1] == STARTS, first, change)
        return jnp.max(totals, axis=0) + step[0], best

    def backward(state: Array, step: tuple[Array, Array]) -> tuple[Array, Array]:
        totals = step[0] - jnp.max(step[0]) + jnp.where(step[1] == STARTS, 0, change[:, state])
        return jnp.argmax(totals).astype(state.dtype), state

    last, earlier = lax.scan(forward, jnp.zeros_like(first), (scores.T, kinds))
    return lax.scan(backward, jnp.argmax(last).astype(np.int32), (earlier, kinds), reverse=True)[1]
