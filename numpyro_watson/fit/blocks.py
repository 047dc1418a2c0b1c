"""The table as EM reads it: in blocks that fit the cache, with rows along the last dimension."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

# Up to this p, each row's outer product is stored, and one product gives every scatter matrix.
MAX_PACKED_DIM = 6
_BLOCK_ROWS = 2048


class Blocks(NamedTuple):
    x: Array  # (blocks, p, rows)
    weight: Array  # (blocks, rows); zero in the padding
    outer: Array | None  # (blocks, p (p + 1) / 2, rows): the upper triangle of each x xᵀ
    used: Array  # passes read this many blocks, which are a fair sample of the table

    def fold(self, step: Callable[[Any, Any], Any], initial: Any) -> Any:
        """Carry a value through ``step(block index, value)``."""
        if len(self.x) == 1:
            return step(0, initial)
        return lax.fori_loop(0, self.used, step, initial)

    def sum(self, term: Callable[[Any], Any]) -> Any:
        """Add up ``term(block index)``."""
        zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(term, 0))
        return self.fold(lambda i, total: jax.tree.map(jnp.add, total, term(i)), zeros)


def to_blocks(x: Array, weight: Array, packed: bool) -> Blocks:
    """Arrange unit rows (n, p) and their weights."""
    blocks = jnp.swapaxes(deal(x), 1, 2)
    first, second = np.triu_indices(x.shape[1]) if packed else ((), ())
    products = [blocks[:, i] * blocks[:, j] for i, j in zip(first, second, strict=True)]
    outer = jnp.stack(products, axis=1) if packed else None
    return Blocks(blocks, deal(weight), outer, jnp.int32(len(blocks)))


def deal(values: Array) -> Array:
    """Deal rows out like cards, (n, ...) to (blocks, rows, ...), and pad with zeros.

    Each round starts at a different block, so that a block is a fair sample of a table that is
    sorted or periodic.
    """
    num_blocks = -(-len(values) // _BLOCK_ROWS)
    if num_blocks == 1:
        return values[None]
    num_rounds = -(-len(values) // num_blocks)
    first = np.random.default_rng(0).integers(num_blocks, size=num_rounds)
    place = (jnp.arange(num_blocks)[:, None] + first) % num_blocks
    return values.at[num_blocks * jnp.arange(num_rounds) + place].get(mode="fill", fill_value=0)


def pack_form(loc: Array) -> Array:
    """Coefficients (K, p (p + 1) / 2) whose product with a packed x xᵀ is (μ·x)²."""
    first, second = np.triu_indices(loc.shape[1])
    return loc[:, first] * loc[:, second] * np.where(first == second, 1, 2).astype(loc.dtype)


def unpack(packed: Array, dim: int) -> Array:
    """Symmetric matrices (K, p, p) from their upper triangles."""
    first, second = np.triu_indices(dim)
    index = np.empty((dim, dim), int)
    index[first, second] = index[second, first] = np.arange(len(first))
    return packed[:, index]
