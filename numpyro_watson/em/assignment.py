"""The ways to share rows among components, given their logits (K, n): log(weight × density).

Each gives the responsibilities (K, n) up to their column totals, those totals, and the block's part
of the score.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from numpyro_watson.tables.blocks import Block
from numpyro_watson.tables.rows import FEW_ROWS

Shared = tuple[Array, Array, Array]


def soft(logits: Array, block: Block, key: Array) -> Shared:
    """Equation (4.3). The score is the mixture's log-likelihood, equation (4.1)."""
    top = column_max(logits)
    odds = jnp.exp(logits - top)
    total = jnp.ones(len(odds), odds.dtype) @ odds  # faster than a sum over the short axis
    return odds, total, block.weight @ top + block.weighted_log(total)


def hard(logits: Array, block: Block, key: Array) -> Shared:
    """Equation (4.6): the most probable component takes all. The score is still the mixture's."""
    return *nearest(logits, block, key)[:2], soft(logits, block, key)[2]


def stochastic(logits: Array, block: Block, key: Array) -> Shared:
    """A component drawn by its probability takes all."""
    odds, total, score = soft(logits, block, key)
    levels = jax.random.uniform(jax.random.fold_in(key, block.number), total.shape, total.dtype)
    return one_hot(draw_labels(levels, odds), logits), jnp.ones_like(total), score


def nearest(logits: Array, block: Block, key: Array | None = None) -> Shared:
    """As in k-means: the highest logit takes all, and is the row's score."""
    top = column_max(logits)
    return (
        one_hot(jnp.argmax(logits >= top, axis=0), logits),
        jnp.ones_like(top),
        block.weight @ top,
    )


RULES = {rule.__name__: rule for rule in (soft, hard, stochastic, nearest)}
MIXTURE_ASSIGNMENTS = ("soft", "hard", "stochastic")


def column_max(logits: Array) -> Array:
    """The maximum over a short first axis, where ``jnp.max`` is several times slower on CPU.

    The result must be used: inside a loop, an unused one crashes the compiler of JAX 0.10.2.
    """
    if logits.shape[-1] <= FEW_ROWS:
        return jnp.max(logits, axis=0)
    lowest = jnp.array(-jnp.inf, logits.dtype)
    top = lax.reduce(logits, lowest, _larger, (0,))
    return lax.optimization_barrier(top)


def _larger(a: Array, b: Array) -> Array:
    return jnp.where(a > b, a, b)


def one_hot(labels: Array, like: Array) -> Array:
    """Indicators (K, n), with the K and the type of `like`."""
    return (labels == jnp.arange(len(like))[:, None]).astype(like.dtype)


def draw_labels(levels: Array, odds: Array) -> Array:
    """One label for each column of `odds` (K, n), from uniform `levels` (n,)."""
    cumulative = jnp.cumsum(odds, axis=0)
    return jnp.sum(cumulative[:-1] <= levels * cumulative[-1], axis=0)
