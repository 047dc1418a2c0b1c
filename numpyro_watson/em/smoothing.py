"""The forward and backward passes of a hidden Markov model, and Viterbi's path.

There are K states and n steps. Several sequences lie end to end, and each step has a kind: it
starts a sequence, continues one, or is padding and changes nothing.

One step of the forward pass is too little work to vectorise. So the steps are cut into consecutive
lanes of equal length, which are advanced side by side. A first sweep finds each lane's transfer
matrix, which takes the probabilities before the lane to those at its end. Those matrices give the
exact probabilities at every lane's two ends, from which the usual passes run.
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from numpyro_watson.families.components import Chain

PADDING, CONTINUES, STARTS = range(3)
_MAX_LANES = 256  # a step of all the lanes then fits in the processor's cache


class Smoothed(NamedTuple):
    probabilities: Array  # (K, n): of each state, given the whole sequence
    counts: Chain  # the expected numbers of first states and of transitions
    log_likelihood: Array


def least_probability(dtype: Any) -> float:
    """Return the floor under every initial and transition probability.

    The passes hold probabilities, not their logarithms, so an emission far less likely than another
    underflows. With this floor, every path that is lost so has another that is far more likely.
    """
    return float(np.finfo(dtype).tiny ** 0.3)


def smooth(chain: Chain, log_emission: Array, kinds: Array) -> Smoothed:
    """Run both passes. Each step's largest `log_emission` (K, n) must be zero."""
    (size, length), floor = log_emission.shape, least_probability(log_emission.dtype)
    initial, transition = (jnp.maximum(part, floor) for part in chain)
    num_lanes = min(math.isqrt(length) + 1, _MAX_LANES)

    def in_lanes(values: Array) -> Array:
        values = jnp.pad(values, [(0, 0), (0, -length % num_lanes)])
        return values.reshape(len(values), num_lanes, -1).transpose(2, 0, 1)

    steps = jnp.exp(in_lanes(log_emission)), in_lanes(kinds[None])[:, 0]
    ones = jnp.ones(size, log_emission.dtype)

    def predict(before: Array, total: Any, kind: Array) -> Array:
        """Advance weights (K, ..., lanes) of the states, whose sum is `total`, by one step."""
        moved = jnp.tensordot(transition, before, (0, 0))
        afresh = initial.reshape(-1, *[1] * (before.ndim - 1)) * total
        return jnp.where(kind == CONTINUES, moved, jnp.where(kind == STARTS, afresh, before))

    def transfer(matrix: Array, step: tuple[Array, Array]) -> tuple[Array, None]:
        totals = jnp.tensordot(ones, matrix, 1)
        return predict(matrix, totals, step[1]) * (step[0] / (ones @ totals))[:, None], None

    def forward(before: Array, step: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array]]:
        joint = predict(before, 1, step[1]) * step[0]
        evidence = ones @ joint
        return joint / evidence, (before, evidence)

    def backward(after: Array, step: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array]]:
        before, kind = step
        after /= ones @ after
        ratio = jnp.where(kind == CONTINUES, after / (transition.T @ before), 0)
        earlier = before * jnp.where(kind == CONTINUES, transition @ ratio, 1)
        return jnp.where(kind == PADDING, after, earlier), (after, before @ ratio.T)

    identities = jnp.broadcast_to(jnp.diag(ones)[..., None], (size, size, num_lanes))
    matrices = jnp.moveaxis(lax.scan(transfer, identities, steps)[0], 2, 0)  # (lanes, to, from)
    ends, (filtered, evidence) = lax.scan(forward, _through(matrices, False), steps)
    last = ends * _through(matrices.mT, True)
    smoothed, pairs = lax.scan(backward, last, (filtered, steps[1]), reverse=True)[1]
    firsts = jnp.sum(smoothed * (steps[1] == STARTS)[:, None], axis=(0, 2))
    return Smoothed(
        smoothed.transpose(1, 2, 0).reshape(size, -1)[:, :length],
        Chain(firsts, transition * jnp.sum(pairs, axis=0)),
        jnp.sum(jnp.log(evidence)),
    )


def _through(matrices: Array, reverse: bool) -> Array:
    """Pass a vector through the lanes' `matrices`, and return it (K, lanes) as it meets each."""

    def step(vector: Array, matrix: Array) -> tuple[Array, Array]:
        moved = jnp.sum(matrix / jnp.sum(matrix) * vector, axis=1)
        return moved / jnp.sum(moved), vector

    even = jnp.full(matrices.shape[1], 1 / matrices.shape[1], matrices.dtype)
    return lax.scan(step, even, matrices, reverse=reverse)[1].T


def relative_emissions(log_density: Array, weight: Array) -> tuple[Array, Array]:
    """Return the emissions that `smooth` takes, and the part (n,) that each step's have lost.

    A step's `log_density` (K, n) counts `weight` times, so one of weight zero has no emission.
    """
    log_density = jnp.where(weight > 0, log_density, 0)
    top = jnp.max(log_density, axis=0)
    return weight * (log_density - top), weight * top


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
