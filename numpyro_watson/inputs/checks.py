"""Checks of counts, options and keys, and the two ways in which bad values are reported.

Concrete values are checked on the host and raise ``ValueError``. Traced values cannot be, so the
compiled code turns them into NaN.
"""

import inspect
import operator
import traceback
import warnings
from collections.abc import Collection
from contextlib import suppress
from functools import reduce
from itertools import takewhile
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from numpyro_watson.tracing import is_traced

_PACKAGE = __name__.partition(".")[0] + "."


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """``warnings.warn``, laid to the line that called into this package."""
    frames = (frame for frame, _ in traceback.walk_stack(inspect.currentframe()))
    ours = takewhile(lambda frame: frame.f_globals.get("__name__", "").startswith(_PACKAGE), frames)
    warnings.warn(message, category, stacklevel=1 + len(list(ours)))


def require(name: str, holds: Any, cause: str, first_row: int = 0) -> None:
    """Raise ``ValueError`` at the first place where the concrete mask `holds` is false."""
    if not is_traced(holds) and not np.asarray(holds).all():
        first = tuple(
            int(i) for i in np.unravel_index(np.argmin(np.asarray(holds)), np.shape(holds))
        )
        raise ValueError(f"{name} {cause}{at(first and (first_row + first[0], *first[1:]))}")


Condition = tuple[str, Any, str]  # as for `require`: an argument's name, a mask and a cause


def require_all(conditions: list[Condition]) -> None:
    """Raise at the first condition that concrete values fail."""
    for condition in conditions:
        require(*condition)


def all_hold(conditions: list[Condition]) -> Array:
    """The same check for traced values, as a mask."""
    return reduce(operator.and_, (holds for _, holds, _ in conditions))


def at(index: tuple[int, ...]) -> str:
    """The end of a message, which says where a fault lies."""
    if len(index) == 2:
        return f" (first at row {index[0]}, column {index[1]})"
    if len(index) == 1:
        return f" (first at row {index[0]})"
    return f" (first at index {index})" if index else ""


def spoil_unless(valid: Any, value: Array) -> Array:
    """Make `value` NaN where the input was bad, by a product, which spoils its gradient too."""
    xp: Any = jnp if isinstance(valid, Array) or isinstance(value, Array) else np
    return value * xp.where(valid, 1, np.nan).astype(value.dtype)


def require_broadcastable(**shapes: tuple[int, ...]) -> tuple[int, ...]:
    """Return the common shape, or raise an error that names each argument's."""
    try:
        return jnp.broadcast_shapes(*shapes.values())
    except ValueError:
        listed = ", ".join(f"{name} {shape}" for name, shape in shapes.items())
        raise ValueError(f"shapes do not broadcast: {listed}") from None


def check_count(name: str, value: Any, minimum: int = 1) -> int:
    """Return `value` as a Python integer of at least `minimum`."""
    if is_traced(value):
        raise ValueError(f"{name} must be a concrete integer; under jit, make it a static argument")
    try:
        number = None if isinstance(value, bool | np.bool_) else operator.index(value)
    except TypeError:
        number = None
    if number is None:
        raise ValueError(f"{name} must be an integer, got {value!r}")
    if number < minimum:
        raise ValueError(f"{name} must be at least {minimum}, got {value}")
    return number


def check_flag(name: str, value: Any) -> bool:
    """Return `value`, which must be true or false."""
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name} must be True or False, got {value!r}")
    return bool(value)


def check_option(name: str, value: Any, choices: Collection[str]) -> None:
    """Raise unless `value` is one of `choices`."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, got {value!r}")


def check_key(key: Any) -> Array:
    """Return one new-style key, given a key of either style."""
    if isinstance(key, Array) and jnp.issubdtype(key.dtype, jax.dtypes.prng_key):
        if key.shape == ():
            return key
    elif isinstance(key, Array | np.ndarray) and key.dtype == np.uint32 and key.ndim == 1:
        with suppress(TypeError):  # of the wrong length
            return jax.random.wrap_key_data(jnp.asarray(key))
    raise ValueError("key must be one JAX random key, such as jax.random.key(0)")
