"""Turns whatever holds numbers into an array of the type to compute in, or says why it cannot."""

import math
import numbers
from collections.abc import Callable
from decimal import Decimal
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from numpyro_watson.geometry import normalize_on_host
from numpyro_watson.inputs.checks import at, require, require_broadcastable
from numpyro_watson.tracing import is_traced

AnyArray = jax.Array | np.ndarray

_WHOLE = numbers.Integral, np.bool_
_REAL = numbers.Real, Decimal, np.bool_
_NUMBER = *_REAL, numbers.Complex

# The laws and the special functions know nothing of the machine. inputs/memory.py, which does, adds
# its check here.
SIZE_CHECKS: list[Callable[..., None]] = []


def check_size(request: str, size: int, dtype: np.dtype, advice: str, inputs: Any) -> None:
    """Raise if a result of `size` numbers, made from `inputs`, is known to be too large."""
    for check in SIZE_CHECKS:
        check(request, size, dtype, advice, inputs)


def real_array(name: str, value: Any) -> AnyArray:
    """Return `value` as an array of real numbers, leaving JAX arrays where they are."""
    array = number_array(name, value)
    if array.dtype.kind == "c":
        cause = "is complex; only real values are supported"
        if name in ("x", "loc", "value", "covariance", "factor") or "chunk" in name:
            cause += (
                ' here, but see ComplexWatson, and family="complex_watson" in the fits; the '
                "angular Gaussian has a complex form too"
            )
        require(name, array.imag == 0, cause)
        raise ValueError(f"{name} {cause}")
    return array


def complex_array(name: str, value: Any, *others: Any) -> AnyArray:
    """Return `value` in the complex type to compute in with `others`, which are checked already."""
    array = number_array(name, value)
    return _narrowed(name, array, jnp.promote_types(float_dtype(array, *others), jnp.complex64))


def number_array(name: str, value: Any) -> AnyArray:
    """The same as `real_array`, but they may be complex."""
    refuse_masked(name, value)
    if hasattr(value, "toarray"):
        raise ValueError(
            f"{name} is a sparse matrix, which this function does not take; pass {name}.toarray()"
        )
    array = value if isinstance(value, jax.Array) else _to_array(name, value)
    if array.dtype.kind == "m" or not (
        jnp.issubdtype(array.dtype, jnp.number) or array.dtype == bool
    ):
        raise ValueError(f"{name} must hold numbers, but its type is {array.dtype}")
    return array


def refuse_masked(name: str, value: Any) -> None:
    """NumPy would drop the mask, and use the values under it."""
    if (index := _first_masked(value)) is not None:
        raise ValueError(f"{name} has masked entries; drop or fill them{at(index)}")


def _first_masked(value: Any) -> tuple[int, ...] | None:
    if isinstance(value, np.ma.MaskedArray) and not value.dtype.names and np.ma.is_masked(value):
        return tuple(map(int, np.argwhere(np.ma.getmaskarray(value))[0]))
    if isinstance(value, list | tuple) and not set(map(type, value)) <= {int, float}:
        for place, item in enumerate(value):
            if (index := _first_masked(item)) is not None:
                return place, *index
    return None


def _to_array(name: str, value: Any) -> AnyArray:
    try:
        array = np.asarray(value)
    except jax.errors.TracerArrayConversionError:
        return jnp.asarray(value)
    except ValueError as error:
        raise ValueError(f"{name} is not a rectangular array: {error}") from None
    if array.dtype.kind in "OSUT":  # one text cell in a list makes NumPy take them all for text
        return _from_objects(name, np.asarray(value, object))
    if array.dtype.kind == "f" and array.dtype.itemsize > 8:
        return _narrowed(name, array, np.dtype(float))
    return array if array.dtype.isnative else array.astype(array.dtype.newbyteorder("="))


def _from_objects(name: str, array: np.ndarray) -> np.ndarray:
    """As a data frame gives them, if its columns are nullable or differ in type."""
    types = set(map(type, array.flat))
    if strange := {k for k in types if not issubclass(k, _NUMBER) or k is np.timedelta64}:
        index, entry = next(pair for pair in np.ndenumerate(array) if type(pair[1]) in strange)
        raise ValueError(f"{name} must hold numbers, but has {entry!r:.60}{at(index)}")
    try:
        values = array.astype(float if all(issubclass(k, _REAL) for k in types) else complex)
    except OverflowError:
        raise ValueError(f"{name} is too large for float64") from None
    is_whole = all(issubclass(kind, _WHOLE) for kind in types) and np.all(np.abs(values) < 2**53)
    return values.astype(int) if is_whole else values


def float_dtype(*values: Any) -> np.dtype:
    """The type to compute in: that of the float inputs, at least float32, else JAX's default."""
    return jnp.promote_types(jnp.result_type(float, *values), jnp.float32)


class Reals:
    """Named arguments, each converted once, and the one float type to compute with them in."""

    def __init__(self, **given: Any) -> None:
        self.arrays = {name: real_array(name, value) for name, value in given.items()}
        # A Python scalar does not widen the type.
        typed = (name for name, value in given.items() if type(value) not in (int, float))
        self.dtype = float_dtype(*(self.arrays[name] for name in typed))

    def floats(self) -> list[AnyArray]:
        return [_narrowed(name, array, self.dtype) for name, array in self.arrays.items()]

    def elementwise(self) -> list[AnyArray]:
        """The floats for a function that broadcasts them. Concrete ones come as NumPy's."""
        shape = require_broadcastable(**{name: array.shape for name, array in self.arrays.items()})
        request = f"{' and '.join(self.arrays)}, of shape {shape},"
        advice = "pass fewer at a time"
        check_size(request, math.prod(shape), self.dtype, advice, self.arrays)
        return list(map(concrete, self.floats()))


def float_arrays(**arguments: Any) -> list[AnyArray]:
    """Convert broadcastable arguments to one float type."""
    return Reals(**arguments).elementwise()


def _narrowed(name: str, array: AnyArray, dtype: np.dtype) -> AnyArray:
    """As `cast`, but a finite value may not become infinite."""
    result = cast(array, dtype)
    if not is_traced(array) and array.dtype.itemsize > dtype.itemsize:
        advice = "; use float64, after numpyro.enable_x64()" * (dtype in (np.float32, np.complex64))
        kept = np.isfinite(np.asarray(result)) == np.isfinite(np.asarray(array))
        require(name, kept, f"is too large for {dtype}{advice}")
    return result


def cast(array: AnyArray, dtype: np.dtype) -> AnyArray:
    """Change the type. Concrete values stay concrete, and so checkable, inside a user's ``jit``."""
    if array.dtype == dtype and not getattr(array, "weak_type", False):
        return array
    with np.errstate(over="ignore"):
        return array.astype(dtype) if is_traced(array) else np.asarray(array, dtype)


def concrete(array: Any) -> Any:
    """NumPy's array unless it is traced, so that checking it compiles nothing."""
    return array if is_traced(array) else np.asarray(array)


def check_number(name: str, value: Any, low: float, high: float) -> AnyArray:
    """Return a scalar in [low, high)."""
    number = real_array(name, value)
    if number.ndim:
        raise ValueError(f"{name} must be one number, got shape {number.shape}")
    if not is_traced(number) and not low <= float(number) < high:
        raise ValueError(f"{name} must be at least {low} and less than {high}, got {value}")
    return number


def check_probability(prob: Any) -> float:
    """Return `prob`, which must be a concrete number between 0 and 1."""
    if is_traced(prob) or real_array("prob", prob).ndim or not 0 < prob < 1:
        raise ValueError(f"prob must lie between 0 and 1, got {prob}")
    return float(prob)


def check_directions(name: str, vectors: AnyArray) -> AnyArray:
    """Raise unless each of `vectors` (..., p) has a direction. Concrete ones come back as unit."""
    if is_traced(vectors):
        return vectors
    vectors = np.asarray(vectors, float)
    require(name, np.isfinite(vectors).all(axis=-1), "is NaN or infinite")
    require(name, vectors.any(axis=-1), "has a vector of zeros, which has no direction")
    return normalize_on_host(vectors)
