"""The law of the rows' labels. It owns the E-step, the update of the weights, and their count."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from numpyro_watson.em.assignment import RULES, Shared
from numpyro_watson.families.components import Mixture
from numpyro_watson.families.steps import SEED_STEP, Steps, Sums, is_filled
from numpyro_watson.linalg.eigenvectors import Shares
from numpyro_watson.tables.blocks import Block
from numpyro_watson.tables.sources import AnyBlocks

_RULED_OUT = -1e30  # a logit; finite, since a row of weight zero may have no label


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class IndependentLabels:
    """Each row's label is drawn by the mixing weights, whatever the other rows' labels are."""

    assignment: str = "soft"  # one of the rules in em/assignment.py
    equal_weights: bool = False

    def e_step(
        self,
        blocks: AnyBlocks,
        family: Steps,
        labels: np.ndarray,
        mixture: Mixture,
        key: Array,
        step: Array,
    ) -> tuple[Sums, Shares]:
        """Share out the rows among the places with these `labels`, and add up.

        Returns:
            The sums, and the function that gives a block's shares again, for further passes.
        """
        key = jax.random.fold_in(key, step + 1) if self.assignment == "stochastic" else key
        sharing = _Sharing(self, family, labels, mixture, key, step == SEED_STEP)
        sums = blocks.sum(_block_sums, sharing)
        shares = blocks.remember(Partial(_Sharing.shares, sharing))
        return sums._replace(score=sums.score / jnp.sum(sums.mass)), shares

    def weights(self, old: Array, mass: Array, is_component: np.ndarray) -> Array:
        """The mixing weights that follow from each place's `mass`, up to their total."""
        weights = mass * is_filled(mass)
        if not self.equal_weights:
            return weights
        present = (old > 0) & is_component
        even = present * (jnp.sum(mass * is_component) / jnp.maximum(jnp.sum(present), 1))
        return jnp.where(is_component, even, weights)

    def num_parameters(self, num_components: Any, background: bool) -> Any:
        return (0 if self.equal_weights else num_components - 1) + background


class _Sharing(NamedTuple):
    """How one E-step shares out the rows. Later passes repeat it, so no n × K array is kept."""

    law: IndependentLabels
    family: Steps
    labels: np.ndarray
    mixture: Mixture
    key: Array
    by_labels: Array  # the table's labels decide, if it has any

    def odds(self, block: Block) -> Shared:
        logits = self.family.log_joint(self.mixture, block.rows)
        if block.labels is not None:
            allowed = ~self.by_labels | (block.labels == self.labels[:, None])
            logits = jnp.where(allowed, logits, _RULED_OUT)
        return RULES[self.law.assignment](logits, block, self.key)

    def shares(self, block: Block) -> Array:
        """Weight × responsibility, (K, n)."""
        odds, total, _ = self.odds(block)
        return odds * (block.weight / total)


def _block_sums(block: Block, sharing: _Sharing) -> Sums:
    odds, total, score = sharing.odds(block)
    scale = block.weight / total
    mass = odds @ scale
    rows = block.if_even(lambda weight: mass / weight, lambda: odds @ ((block.weight > 0) / total))
    statistics = sharing.family.statistics(sharing.mixture.components, block.rows, odds, scale)
    return Sums(score, mass, rows, statistics)
