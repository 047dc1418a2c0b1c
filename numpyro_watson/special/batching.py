"""Long batches and ``vmap``s in pieces, and LAPACK calls in turn."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap, sequential_vmap

from numpyro_watson.tracing import for_platform, is_for_cpu, usual_promotion

_NEVER_SHARED = 2**12  # K p³ of a stack that is too little work to be shared among threads
_WIDER = 1024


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


def piece_size(for_cpu: int) -> int:
    """Small pieces suit a CPU's cache, but an accelerator would only run them in turn."""
    return for_cpu if is_for_cpu() else for_cpu * _WIDER


def in_pieces(function: Callable[[Any], Any], batch: Any, size: int, step: int) -> Any:
    """``function(batch)``, on ``piece_size(step)`` of its `size` entries at a time.

    Unlike ``lax.map``, this copies no batch and compiles no second program for a remainder.
    """
    return function(batch) if size <= step else _in_pieces(function, batch, size, step)


@for_platform
def _in_pieces(function: Callable[[Any], Any], batch: Any, size: int, step: int) -> Any:
    if size <= (step := piece_size(step)):
        return function(batch)

    def piece(start: Array) -> Any:
        return function(jax.tree.map(lambda a: lax.dynamic_slice_in_dim(a, start, step), batch))

    def join(leaf: Array) -> Array:
        overlap = -size % step  # the last piece ends with the batch
        return jnp.concatenate([leaf[:-1].reshape(-1, *leaf.shape[2:]), leaf[-1, overlap:]])

    return jax.tree.map(join, lax.map(piece, jnp.arange(0, size, step)))


_PIECE = 1024  # problems
_MANY = 4 * _PIECE


def vmapped_in_pieces(make: Callable[[bool], Callable[..., Any]]) -> Callable[..., Any]:
    """The function ``make(False)``, whose scratch memory under ``vmap`` is that of one piece.

    For a very large batch, ``make(True)`` sets up a quicker equivalent, which needs no derivatives.
    `make` must not close over traced arrays, since it outlives their trace.
    """
    function = make(False)
    batched = custom_vmap(function)

    @batched.def_vmap
    @usual_promotion
    def rule(size: int, is_batched: Any, *arguments: Any) -> Any:
        chosen = make(size >= _MANY)

        def one(own: Any) -> Any:
            return chosen(
                *(a if b else c for a, b, c in zip(own, is_batched, arguments, strict=True))
            )

        own = [a if b else None for a, b in zip(arguments, is_batched, strict=True)]
        results = in_pieces(jax.vmap(one), own, size, _PIECE)
        return results, jax.tree.map(lambda _: True, results)

    whole = jax.custom_jvp(batched)  # custom_vmap has no reverse mode
    whole.defjvp(usual_promotion(partial(jax.jvp, function)))

    def call(*arguments: Any) -> Any:
        is_on_one_device = jax.typeof(arguments[0]).sharding.mesh.empty  # pieces would cut shards
        return (whole if is_on_one_device else function)(*arguments)

    return call
