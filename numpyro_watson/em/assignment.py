"""The rules by which an E-step assigns rows to the components of a mixture.

A rule works on one block, a batch of n of the table's rows with their sample weights. It takes the
logits (K, n), which are log(mixing weight × density), and returns three things: unnormalised
responsibilities (K, n), the column totals (n,) that normalise them, and the block's contribution to
the score, the objective by which EM's progress is measured. Equation numbers are Sra and Karp's.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from numpyro_watson.tables.blocks import Block
from numpyro_watson.tables.rows import FEW_ROWS

Shared = tuple[Array, Array, Array]


def soft(logits: Array, block: Block, key: Array | None) -> Shared:
    """Return the posterior responsibilities (4.3), with the log-likelihood (4.1) as the score."""
    top = column_max(logits)
    odds = jnp.exp(logits - top)
    total = jnp.ones(len(odds), odds.dtype) @ odds  # faster than a sum over the short axis
    return odds, total, block.weight @ top + block.weighted_log(total)


def hard(logits: Array, block: Block, key: Array) -> Shared:
    """Assign each row wholly to its most probable component, as in equation (4.6).

    The score is still the mixture's log-likelihood.
    """
    return *nearest(logits, block, key)[:2], soft(logits, block, key)[2]


def stochastic(logits: Array, block: Block, key: Array) -> Shared:
    """Assign each row wholly to one component, drawn by its posterior probability.

    The score is still the mixture's log-likelihood.
    """
    odds, total, score = soft(logits, block, key)
    levels = jax.random.uniform(jax.random.fold_in(key, block.number), total.shape, total.dtype)
    return one_hot(draw_labels(levels, odds), logits), jnp.ones_like(total), score


def nearest(logits: Array, block: Block, key: Array | None = None) -> Shared:
    """Assign each row to its highest logit, as in k-means, and take that logit as its score."""
    top = column_max(logits)
    # The first of any that tie, found as a maximum since ``argmax`` is slow.
    ranks = -jnp.arange(len(logits), dtype=logits.dtype)[:, None]
    is_first = ranks == column_max(jnp.where(logits >= top, ranks, -jnp.inf))
    return is_first.astype(logits.dtype), jnp.ones_like(top), block.weight @ top


RULES = {rule.__name__: rule for rule in (soft, hard, stochastic, nearest)}
MIXTURE_ASSIGNMENTS = ("soft", "hard", "stochastic")


def column_max(logits: Array) -> Array:
    """Return the maximum over a short first axis, for which ``jnp.max`` is slow on CPU.

    This reduction is several times faster. The caller must use the result: inside a loop, an unused
    result crashes the compiler of JAX 0.10.2.
    """
    if logits.shape[-1] <= FEW_ROWS:
        return jnp.max(logits, axis=0)
    lowest = jnp.array(-jnp.inf, logits.dtype)
    top = lax.reduce(logits, lowest, lambda a, b: jnp.where(a > b, a, b), (0,))
    return lax.optimization_barrier(top)


def one_hot(labels: Array, like: Array) -> Array:
    """Return the indicators (K, n) of `labels` (n,), taking K and the dtype from `like`."""
    return (labels == jnp.arange(len(like))[:, None]).astype(like.dtype)


def draw_labels(levels: Array, odds: Array) -> Array:
    """Draw a label for each column of `odds` (K, n), which are unnormalised probabilities.

    Each draw inverts the distribution function at one of the uniform random `levels` (n,).
    """
    cumulative = jnp.cumsum(odds, axis=0)
    return jnp.sum(cumulative[:-1] <= levels * cumulative[-1], axis=0)
