"""Long batches in pieces, and LAPACK calls in turn."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import sequential_vmap

_NEVER_SHARED = 2**12  # K p³ of a stack that is too little work to be shared among threads


def in_turn(factorise: Callable[[Array], Any], matrix: Array) -> Any:
    """``factorise(matrix)``, in a loop on CPU if large ones are stacked, or under ``vmap``.

    A batched LAPACK call blocks one of XLA's threads while it waits for others. Under JAX 0.10.2,
    as many independent calls as there are threads then wait for ever, as parallel chains would.
    This has no reverse mode, and `factorise` must not close over traced values.
    """

    def looped(matrix: Array) -> Any:
        if matrix.ndim > 2 and matrix.size * matrix.shape[-1] > _NEVER_SHARED:
            return lax.map(looped, matrix)
        return sequential_vmap(lambda one: factorise(one))(matrix)  # or it would trace its options

    return lax.platform_dependent(matrix, cpu=looped, default=factorise)


def in_pieces(function: Callable[[Any], Any], batch: Any, size: int, step: int) -> Any:
    """``function(batch)``, on `step` of its `size` entries at a time.

    Unlike ``lax.map``, this copies no batch and compiles no second program for a remainder.
    """
    if size <= step:
        return function(batch)

    def piece(start: Array) -> Any:
        return function(jax.tree.map(lambda a: lax.dynamic_slice_in_dim(a, start, step), batch))

    def join(leaf: Array) -> Array:
        overlap = -size % step  # the last piece ends with the batch
        return jnp.concatenate([leaf[:-1].reshape(-1, *leaf.shape[2:]), leaf[-1, overlap:]])

    return jax.tree.map(join, lax.map(piece, jnp.arange(0, size, step)))
