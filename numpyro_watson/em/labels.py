"""The E-step: one pass that assigns rows to components and adds up what the M-step needs."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from numpyro_watson.em.assignment import RULES, Shared
from numpyro_watson.em.model import Model
from numpyro_watson.families.family import Mixture, Sums
from numpyro_watson.tables.blocks import Block
from numpyro_watson.tables.sources import AnyBlocks

_RULED_OUT = -1e30  # a logit; finite, since a row of weight zero may have no label


class Assignment(NamedTuple):
    """How one E-step shares out the rows. Later passes repeat it, so no n × K array is kept."""

    model: Model
    mixture: Mixture
    key: Array
    by_labels: Array  # the table's labels decide, if it has any

    def odds(self, block: Block) -> Shared:
        logits = self.model.family.log_joint(self.mixture, block.rows)
        if block.labels is not None:
            allowed = ~self.by_labels | (block.labels == self.model.labels(len(logits))[:, None])
            logits = jnp.where(allowed, logits, _RULED_OUT)
        return RULES[self.model.assignment](logits, block, self.key)

    def shares(self, block: Block) -> Array:
        """Weight × responsibility, (K, n)."""
        odds, total, _ = self.odds(block)
        return odds * (block.weight / total)


def e_step(blocks: AnyBlocks, assignment: Assignment) -> Sums:
    """Assign the rows, and add up."""
    sums = blocks.sum(_block_sums, assignment)
    return sums._replace(score=sums.score / jnp.sum(sums.mass))


def _block_sums(block: Block, assignment: Assignment) -> Sums:
    odds, total, score = assignment.odds(block)
    scale = block.weight / total
    mass = odds @ scale
    rows = block.if_even(lambda weight: mass / weight, lambda: odds @ ((block.weight > 0) / total))
    family, components = assignment.model.family, assignment.mixture.components
    return Sums(score, mass, rows, family.statistics(components, block.rows, odds, scale))
