"""A ``vmap`` over very many small problems, done in pieces that fit the cache."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
from jax import lax
from jax.custom_batching import custom_vmap

_PIECE = 1024  # problems


def vmapped_in_pieces(function: Callable[..., Any]) -> Callable[..., Any]:
    """The same function of arrays, whose scratch memory under ``vmap`` is that of one piece."""
    batched = custom_vmap(function)

    @batched.def_vmap
    def rule(size: int, is_batched: Any, *arguments: Any) -> Any:
        def one(own: Any) -> Any:
            return function(
                *(a if b else c for a, b, c in zip(own, is_batched, arguments, strict=True))
            )

        own = [a if b else None for a, b in zip(arguments, is_batched, strict=True)]
        results = lax.map(one, own, batch_size=_PIECE) if size > _PIECE else jax.vmap(one)(own)
        return results, jax.tree.map(lambda _: True, results)

    whole = jax.custom_jvp(batched)  # custom_vmap has no reverse mode
    whole.defjvp(partial(jax.jvp, function))
    return whole
