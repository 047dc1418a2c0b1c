"""Pads a table's rows to one of a few sizes, so that tables of about one size share a program."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np

from numpyro_watson.inputs.checks import is_traced

# Ten sizes to each power of ten. Each lies a little above a round number, so that a table of about
# 2,000 rows needs the same program whether it gains or loses a few.
_SIZES = 1.08, 1.36, 1.7, 2.16, 2.7, 3.3, 4.3, 5.4, 6.5, 8.6, 10.8
# Up to this many rows and columns, time goes in other things than the rows, and one size serves.
_FEW_ROWS, _FEW_COLUMNS = 430, 32
_ALIGNMENT = 64  # bytes; on CPU, JAX takes over an array that is so aligned without a copy


def capacity(num_rows: int, dim: int) -> int:
    """The rows, padding included, in the program for a table of this shape."""
    least = max(num_rows, min(_FEW_ROWS, _FEW_ROWS * _FEW_COLUMNS // dim), 1)
    power = 10 ** int(math.log10(least))
    return next(size for step in _SIZES if (size := round(step * power)) >= least)


def padded(values: Any, num_rows: int, fill: float = 0) -> Any:
    """`values`, and then `fill` up to `num_rows` along the first dimension."""
    if is_traced(values):
        widths = [(0, num_rows - len(values))] + [(0, 0)] * (values.ndim - 1)
        return jnp.pad(values, widths, constant_values=fill)
    result = aligned_zeros((num_rows, *values.shape[1:]), values.dtype)
    result[: len(values)], result[len(values) :] = values, fill
    return result


def aligned_zeros(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """``np.zeros``, for an array that goes to JAX."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    memory = np.zeros(size + _ALIGNMENT, np.uint8)
    start = -memory.ctypes.data % _ALIGNMENT
    return memory[start : start + size].view(dtype).reshape(shape)
