"""The law of labels under `label_prior`, which multiplies the mixing weights row by row.

A component is then tied to a column of the prior, so the search cannot add and remove components
at will. Its trials ignore the prior, and their components are matched to the columns afterwards.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy.optimize import linear_sum_assignment

from numpyro_watson.em.assignment import Shared, soft
from numpyro_watson.em.labels import RULED_OUT, IndependentLabels, Sharing
from numpyro_watson.em.loop import Solution
from numpyro_watson.families.components import Mixture
from numpyro_watson.families.steps import SEED_STEP
from numpyro_watson.tables.blocks import Block
from numpyro_watson.tables.sources import AnyBlocks
from numpyro_watson.tracing import is_traced

# In a start from the prior, a row that it says nothing of counts for this much. That is enough to
# place a component which no row names, and to give a width to one which a single row does.
_UNGUIDED_WEIGHT = 1e-3


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class GuidedLabels(IndependentLabels):
    keeps_order: ClassVar[bool] = True

    def for_trials(self, is_sampled: bool) -> IndependentLabels:
        return IndependentLabels(self.assignment, self.equal_weights)

    def order(self, call: Callable[..., Any], table: AnyBlocks, model: Any, trial: Mixture) -> Any:
        size = len(trial.weights)
        agreement = call(table, _agreement, size, model, trial)
        own = agreement[: size - model.background, : size - model.background]
        order = best_columns(own) if is_traced(own) else linear_sum_assignment(own, True)[1]
        return order.__array_namespace__().concatenate([order, np.arange(len(own), size)])

    def final_starts(self, trial: Solution) -> list[Solution]:
        """The prior may lead to an optimum that no trial could find without it."""
        return [trial, trial._replace(num_iter=np.int32(SEED_STEP))]

    def share_out(self, logits: Array, block: Block, sharing: Sharing) -> Shared:
        prior = _by_slot(block, sharing.labels)
        has_labels = block.extras.labels is not None
        log_prior = jnp.where(prior > 0, jnp.log(prior), RULED_OUT)
        logits += jnp.where(sharing.is_seed & has_labels, 0, log_prior)
        odds, total, score = super().share_out(logits, block, sharing)
        if has_labels:
            return odds, total, score
        led = _preference(block, sharing.labels) * total + _UNGUIDED_WEIGHT * odds
        return jnp.where(sharing.is_seed, led, odds), total, score


def _by_slot(block: Block, labels: Any) -> Array:
    """Return the prior (slots, n), which is zero in a spare slot."""
    prior = jnp.where(block.weight > 0, block.extras.prior.T, 1)
    size = len(prior) - (labels[-1] < 0)
    return jnp.where((labels < size)[:, None], prior[jnp.minimum(labels, size - 1)], 0)


def _preference(block: Block, labels: Any) -> Array:
    """Return how far each row's prior (slots, n), scaled to a sum of one, exceeds its least."""
    least = jnp.where(block.weight > 0, block.extras.prior.min(axis=1), 1)
    prior = _by_slot(block, labels)
    return jnp.maximum(prior - least, 0) / jnp.sum(prior, axis=0)


def _agreement(table: AnyBlocks, model: Any, trial: Mixture) -> Array:
    """Return the weight (columns, slots) of rows that the prior and a component both give.

    Every component agrees better with any column than with a spare slot.
    """
    labels = model.labels(len(trial.weights))
    return table.sum(_block_agreement, model, labels, trial)


def _block_agreement(block: Block, model: Any, labels: Any, trial: Mixture) -> Array:
    odds, total, _ = soft(model.family.log_joint(trial, block.rows), block, None)
    is_column = labels[:, None] < block.extras.prior.shape[1] - model.background
    shared = _preference(block, labels) @ (odds * (block.weight / total)).T
    return shared + is_column * (trial.weights > 0) * jnp.sum(block.weight)


def best_columns(gain: Array) -> Array:
    """Give each row of a square matrix its own column, for the highest total, with no host.

    Rows come in one at a time, each by the cheapest chain of others that give up their columns.
    Bellman and Ford's relaxation finds that chain.
    """
    places, gain = np.arange(len(gain)), jnp.nan_to_num(gain)
    slack = 8 * jnp.finfo(gain.dtype).eps * abs(gain).max()  # or rounding could close a cycle

    def add(row: Array, owner: Array) -> Array:
        on_moving = gain[owner] - gain[owner, places][:, None]
        on_moving = jnp.where(owner[:, None] < 0, -jnp.inf, on_moving - slack)

        def relax(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            best, chains = state[0], state[0][:, None] + on_moving
            before = jnp.where(chains.max(axis=0) > best, chains.argmax(axis=0), state[1])
            return jnp.maximum(best, chains.max(axis=0)), before

        def hand_on(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            new, column = state
            is_first = before[column] < 0
            heir = jnp.where(is_first, row, owner[before[column]])
            return new.at[column].set(heir), jnp.where(is_first, column, before[column])

        best, before = lax.fori_loop(0, row, relax, (gain[row], jnp.full(len(gain), -1)))
        end = jnp.argmax(jnp.where(owner < 0, best, -jnp.inf))
        return lax.fori_loop(0, row + 1, hand_on, (owner, end))[0]

    return jnp.argsort(lax.fori_loop(0, len(gain), add, jnp.full(len(gain), -1)))
