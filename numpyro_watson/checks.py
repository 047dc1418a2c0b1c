"""Conversion and checking of arguments, for every public function.

Concrete values are checked on the host and raise ``ValueError``. Traced values cannot be, so the
compiled code turns them into NaN.
"""

import operator
from collections.abc import Collection, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

AnyArray = jax.Array | np.ndarray


def is_traced(*trees: Any) -> bool:
    """Whether any leaf is being traced by ``jit``, ``vmap`` or ``grad``."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def real_array(name: str, value: Any) -> AnyArray:
    """Return `value` as an array of real numbers, leaving JAX arrays where they are."""
    if isinstance(value, np.ma.MaskedArray):
        require(name, ~np.ma.getmaskarray(value), "has masked entries; drop or fill them")
    if hasattr(value, "toarray"):
        raise ValueError(
            f"{name} is a sparse matrix, which this function does not take; pass {name}.toarray()"
        )
    array = value if isinstance(value, jax.Array) else _to_array(name, value)
    if jnp.issubdtype(array.dtype, jnp.complexfloating):
        raise ValueError(f"{name} is complex; only real values are supported")
    if array.dtype.kind == "m" or not (
        jnp.issubdtype(array.dtype, jnp.number) or array.dtype == bool
    ):
        raise ValueError(f"{name} must hold numbers, but its type is {array.dtype}")
    return array


def _to_array(name: str, value: Any) -> AnyArray:
    try:
        array = np.asarray(value)
    except jax.errors.TracerArrayConversionError:
        return jnp.asarray(value)
    except ValueError as error:
        raise ValueError(f"{name} is not a rectangular array: {error}") from None
    if array.dtype == object:
        for index, entry in np.ndenumerate(array):
            if not isinstance(entry, int | float | np.integer | np.floating | np.bool_):
                raise ValueError(f"{name} must hold real numbers, but has {entry!r}{_at(index)}")
        return array.astype(float)
    return array.astype(array.dtype.newbyteorder("="), copy=False)


def float_dtype(*values: Any) -> np.dtype:
    """The type to compute in: that of the float inputs, at least float32, else JAX's default."""
    return jnp.promote_types(jnp.result_type(float, *values), jnp.float32)


def float_arrays(**arguments: Any) -> list[AnyArray]:
    """Convert broadcastable arguments to one float type. Python scalars do not widen it."""
    arrays = [real_array(name, value) for name, value in arguments.items()]
    require_broadcastable(**{name: a.shape for name, a in zip(arguments, arrays, strict=True)})
    arrays = to_common_float(arrays, arguments.values())
    return [array if is_traced(array) else np.asarray(array) for array in arrays]


def to_common_float(arrays: list[AnyArray], given: Iterable[Any]) -> list[AnyArray]:
    """Cast `arrays` to one float type, which those `given` as Python scalars do not widen."""
    typed = [a for a, value in zip(arrays, given, strict=True) if type(value) not in (int, float)]
    return [cast(array, float_dtype(*typed)) for array in arrays]


def cast(array: AnyArray, dtype: np.dtype) -> AnyArray:
    """Change the type. Concrete values stay concrete, and so checkable, inside a user's ``jit``."""
    if array.dtype == dtype and not getattr(array, "weak_type", False):
        return array
    return array.astype(dtype) if is_traced(array) else np.asarray(array, dtype)


def require_broadcastable(**shapes: tuple[int, ...]) -> tuple[int, ...]:
    """Return the common shape, or raise an error that names each argument's."""
    try:
        return np.broadcast_shapes(*shapes.values())
    except ValueError:
        listed = ", ".join(f"{name} {shape}" for name, shape in shapes.items())
        raise ValueError(f"shapes do not broadcast: {listed}") from None


def require(name: str, holds: Any, cause: str, first_row: int = 0) -> None:
    """Raise ``ValueError`` at the first place where the concrete mask `holds` is false."""
    if not is_traced(holds) and not np.asarray(holds).all():
        first = tuple(int(i) for i in np.argwhere(~np.asarray(holds))[0])
        raise ValueError(f"{name} {cause}{_at(first and (first_row + first[0], *first[1:]))}")


def _at(index: tuple[int, ...]) -> str:
    if len(index) == 2:
        return f" (first at row {index[0]}, column {index[1]})"
    if len(index) == 1:
        return f" (first at row {index[0]})"
    return f" (first at index {index})" if index else ""


def count(name: str, value: Any, minimum: int = 1) -> int:
    """Return `value` as a Python integer of at least `minimum`."""
    if is_traced(value):
        raise ValueError(f"{name} must be a concrete integer; under jit, make it a static argument")
    if isinstance(value, bool) or not hasattr(value, "__index__") or np.ndim(value):
        raise ValueError(f"{name} must be an integer, got {value!r}")
    if operator.index(value) < minimum:
        raise ValueError(f"{name} must be at least {minimum}, got {value}")
    return operator.index(value)


def check_probability(prob: Any) -> None:
    """Raise unless `prob` is a concrete number between 0 and 1."""
    if is_traced(prob) or real_array("prob", prob).ndim or not 0 < prob < 1:
        raise ValueError(f"prob must lie between 0 and 1, got {prob}")


def option(name: str, value: Any, choices: Collection[str]) -> None:
    """Raise unless `value` is one of `choices`."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, got {value!r}")


def prng_key(key: Any) -> jax.Array:
    """Return one new-style key, given a key of either style."""
    if isinstance(key, jax.Array) and jnp.issubdtype(key.dtype, jax.dtypes.prng_key):
        if key.shape == ():
            return key
    elif isinstance(key, AnyArray) and key.dtype == np.uint32 and key.ndim == 1:
        return jax.random.wrap_key_data(jnp.asarray(key))
    raise ValueError("key must be one JAX random key, such as jax.random.key(0)")
