"""What the package needs to know of JAX's tracing, and the settings under which it is traced."""

import inspect
from collections.abc import Callable
from functools import partial, wraps
from typing import Any, TypeVar, cast

import jax
import numpy as np

Entry = TypeVar("Entry", bound=Callable[..., Any])

_for_cpu = jax.make_user_context(None)  # None until `for_platform` has chosen


def is_traced(*trees: Any) -> bool:
    """Whether any leaf is being traced by ``jit``, ``vmap`` or ``grad``."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def is_tracing() -> bool:
    """Whether the caller is inside ``jit`` or the like, even if all its arrays are constants."""
    return is_traced(jax.device_put(np.False_))


def is_plain_call(*arguments: Any) -> bool:
    """Whether a function of these would be run now, and not become part of a user's program."""
    return not (is_traced(arguments) or is_tracing())


def for_platform(function: Entry) -> Entry:
    """Let a function's matrix products keep all their digits, and let it ask `is_for_cpu`.

    An accelerator rounds a product's factors unless it is asked for the highest precision. A CPU
    never does. But if asked, JAX 0.12.2 gives it a plain loop for a product with a vector, which
    takes seven times as long and has a hundred times the rounding error. A user's program may be
    exported to another device, so there the function is traced both ways, and lowering keeps one.
    """

    @wraps(function)
    def call(*arguments: Any) -> Any:
        def on(is_cpu: bool) -> Any:
            with _for_cpu(is_cpu), jax.default_matmul_precision("default" if is_cpu else "highest"):
                return function(*arguments)

        if _for_cpu.value is not None:
            return on(_for_cpu.value)
        if is_traced(arguments):
            return jax.lax.platform_dependent(cpu=partial(on, True), default=partial(on, False))
        return on(jax.default_backend() == "cpu")

    return cast(Entry, call)


def is_for_cpu() -> bool:
    """Whether the function under `for_platform` is being traced for a CPU."""
    return _for_cpu.value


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

    if call.__name__ == "__init__":  # NumPyro reads a law's arguments by `getfullargspec`
        vars(call)["__signature__"] = inspect.signature(entry)
    return cast(Entry, call)
