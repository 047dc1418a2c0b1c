"""The distribution of the rows' latent labels, with its E-step and its mixing weights.

A mixture's arrays have K slots: one for each component, and perhaps others for padding and for a
uniform background. A slot's mass is the sum over rows of sample weight × responsibility.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from numpyro_watson.em.assignment import RULES, Shared
from numpyro_watson.families.components import Mixture
from numpyro_watson.families.steps import SEED_STEP, Steps, Sums, is_filled
from numpyro_watson.linalg.eigenvectors import Shares
from numpyro_watson.runtime.host import namespace, to_host
from numpyro_watson.tables.blocks import Block
from numpyro_watson.tables.sources import AnyBlocks

# The logit of every slot but the one that a row's given label names. A row of weight zero may have
# no valid label, and would give NaN if all its logits were −∞, so the value is finite.
RULED_OUT = -1e30


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class IndependentLabels:
    """The model in which rows' labels are independent draws from the mixing weights."""

    assignment: str = "soft"  # the name of a rule in em/assignment.py
    equal_weights: bool = False

    keeps_order: ClassVar[bool] = False  # whether a component's number has a meaning

    def for_trials(self, is_sampled: bool) -> "IndependentLabels":
        """Return the law that stands in for this one while the search tries its starts."""
        return self

    def order(self, call: Callable[..., Any], table: AnyBlocks, model: Any, trial: Mixture) -> Any:
        """Return an order for a trial's slots, with the vacant ones after all the components."""
        weights = to_host(trial.weights)
        xp, is_component = namespace(weights), model.is_component(len(weights))
        return xp.argsort(xp.where(is_component, weights == 0, 2), stable=True)

    def final_starts(self, trial: Any) -> list[Any]:
        """Return the solutions from which the search makes final runs, given its best trial."""
        return [trial]

    def share_out(self, logits: Array, block: Block, sharing: "Sharing") -> Shared:
        """Return a block's unnormalised responsibilities, their column totals and its score."""
        if block.extras.labels is not None:
            allowed = ~sharing.is_seed | (block.extras.labels == sharing.labels[:, None])
            logits = jnp.where(allowed, logits, RULED_OUT)
        return RULES[self.assignment](logits, block, sharing.key)

    def first_chain(self, weights: Array) -> Any:
        """Return the Markov chain for a start with these `weights`, if the law has a chain."""
        return None

    def next_chain(self, old: Any, counts: Any) -> tuple[Any, Any]:
        """Return any chain that the E-step's `counts` give, and how far it moved, squared."""
        return old, 0

    def e_step(
        self,
        blocks: AnyBlocks,
        family: Steps,
        labels: np.ndarray,
        mixture: Mixture,
        key: Array,
        step: Array,
    ) -> tuple[Sums, Shares]:
        """Compute the responsibilities under `mixture`, and add up what the M-step needs.

        `labels` (K,) holds each slot's label. If the user labelled the rows, then at `SEED_STEP`
        each row goes wholly to the slot with its label.

        Returns:
            The sums, and a function that gives a block's sample weights × responsibilities (K, n),
            for an M-step that must read the rows again.
        """
        key = jax.random.fold_in(key, step + 1) if self.assignment == "stochastic" else key
        sharing = Sharing(self, family, labels, mixture, key, step == SEED_STEP)
        sums = blocks.sum(_block_sums, sharing)
        shares = blocks.remember(Partial(Sharing.shares, sharing))
        return sums, shares

    def weights(self, old: Array, mass: Array, is_component: np.ndarray) -> Array:
        """Return the new mixing weights (K,), not yet normalised, from each slot's `mass`.

        With `equal_weights`, the components whose `old` weight is positive divide the mass of all
        components evenly, and a background keeps its own mass.
        """
        weights = mass * is_filled(mass)
        if not self.equal_weights:
            return weights
        present = (old > 0) & is_component
        even = present * (jnp.sum(mass * is_component) / jnp.maximum(jnp.sum(present), 1))
        return jnp.where(is_component, even, weights)

    def num_parameters(self, num_components: Any, background: bool) -> Any:
        """Count the free parameters among the mixing weights."""
        return (0 if self.equal_weights else num_components - 1) + background


class Sharing(NamedTuple):
    """All that is needed to compute one E-step's responsibilities for any block.

    Later passes over the rows compute them again, so that no n × K array has to be stored.
    """

    law: IndependentLabels
    family: Steps
    labels: np.ndarray
    mixture: Mixture
    key: Array
    is_seed: Array  # whether this is `SEED_STEP`, at which any labels of the user's assign the rows

    def odds(self, block: Block) -> Shared:
        return self.law.share_out(self.family.log_joint(self.mixture, block.rows), block, self)

    def shares(self, block: Block) -> Array:
        """Return each row's sample weight times its responsibilities, (K, n)."""
        odds, total, _ = self.odds(block)
        return odds * (block.weight / total)


def _block_sums(block: Block, sharing: Sharing) -> Sums:
    """Return one block's contribution to the E-step's sums."""
    return block_sums(block, sharing.family, sharing.mixture, *sharing.odds(block))


def block_sums(
    block: Block, family: Steps, mixture: Mixture, odds: Array, total: Array, score: Array
) -> Sums:
    """Add up a block whose responsibilities are `odds` (K, n) over `total` (n,)."""
    scale = block.weight / total
    mass = odds @ scale
    rows = block.if_even(lambda weight: mass / weight, lambda: odds @ ((block.weight > 0) / total))
    statistics = family.statistics(mixture.components, block.rows, odds, scale)
    return Sums(score, mass, rows, statistics)
