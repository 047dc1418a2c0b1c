"""The Markov law of the rows' labels, under which EM is Baum and Welch's algorithm.

It has the methods of `IndependentLabels`. The mixture's `chain` holds the initial and transition
probabilities, and its `weights` are the fractions of the rows that each state is expected to hold.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial

from numpyro_watson.em.labels import IndependentLabels, block_sums
from numpyro_watson.em.smoothing import least_probability, relative_emissions, smooth
from numpyro_watson.families.components import Chain, Mixture
from numpyro_watson.families.steps import Steps, Sums, is_filled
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
