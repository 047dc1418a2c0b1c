"""A ``vmap`` over very many fits, in pieces."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
from jax.custom_batching import custom_vmap

from numpyro_watson.inputs.promotion import usual_promotion
from numpyro_watson.special.batching import in_pieces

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
