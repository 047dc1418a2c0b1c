"""What the package needs to know of JAX's tracing, and the settings under which it is traced."""

import inspect
from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, cast

import jax
import numpy as np

Entry = TypeVar("Entry", bound=Callable[..., Any])


def is_traced(*trees: Any) -> bool:
    """Whether any leaf is being traced by ``jit``, ``vmap`` or ``grad``."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def is_tracing() -> bool:
    """Whether the caller is inside ``jit`` or the like, even if all its arrays are constants."""
    return is_traced(jax.device_put(np.False_))


def is_plain_call(*arguments: Any) -> bool:
    """Whether a function of these would be run now, and not become part of a user's program."""
    return not (is_traced(arguments) or is_tracing())


def usual_promotion(entry: Entry) -> Entry:
    """Run a function, or a class's own methods and properties, under JAX's usual promotion rules.

    The strict settings are there to catch slips in the user's own code. The formulas here broadcast
    on purpose, and multiply by masks. So this decorates every way into them: the public functions
    and classes, and the rules that JAX calls for derivatives and for ``vmap``.
    """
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
