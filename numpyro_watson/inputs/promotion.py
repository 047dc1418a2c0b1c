"""Lets the package run whatever the user has set JAX's rank and type promotion to.

The strict settings are there to catch slips in the user's own code. The formulas here broadcast on
purpose, and multiply by masks, so every way into them restores the usual rules until it returns.
The ways in are the public functions and classes, and the rules that JAX calls for derivatives and
for ``vmap``.
"""

import inspect
from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, cast

import jax

Entry = TypeVar("Entry", bound=Callable[..., Any])


def usual_promotion(entry: Entry) -> Entry:
    """Decorate a function, or a class's own methods and properties."""
    if isinstance(entry, type):
        for name, member in list(vars(entry).items()):
            if type(member) is property:
                setattr(entry, name, property(usual_promotion(cast(Any, member.fget))))
            elif inspect.isfunction(member) and (
                name[:2] != "__" or name[2:-2] in ("init", "call")
            ):
                setattr(entry, name, usual_promotion(member))
        return cast(Entry, entry)

    @wraps(entry)
    def call(*arguments: Any, **options: Any) -> Any:
        with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
            return entry(*arguments, **options)

    return cast(Entry, call)
