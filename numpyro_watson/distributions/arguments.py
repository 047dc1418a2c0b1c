"""Checks of what the distributions' methods are asked for."""

import math
from collections.abc import Iterable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import Distribution

from numpyro_watson.inputs.arrays import check_size, complex_array, float_dtype, real_array
from numpyro_watson.inputs.checks import check_count, require_broadcastable


def check_value(
    value: Any, dim: int, batch_shape: tuple[int, ...] = (), num_parts: int = 1
) -> Array:
    """Convert the argument of ``log_prob``, which must not broadcast along its coordinates."""
    value = (real_array if num_parts == 1 else complex_array)("value", value)
    if value.shape[-1:] != (dim,):
        raise ValueError(f"value must have shape (..., {dim}), got {value.shape}")
    shapes = {"value without its last dimension": value.shape[:-1], "the batch": batch_shape}
    shape, dtype = require_broadcastable(**shapes), float_dtype(value)
    request = f"log_prob, of shape {shape},"
    check_size(request, math.prod(shape), dtype, "pass fewer values", value)
    return jnp.asarray(value, dtype)


def check_sample_shape(
    law: Distribution, key: Any, sample_shape: Any, dtype: np.dtype
) -> tuple[int, ...]:
    """Return the shape of the draws, up to their event dimensions."""
    if not isinstance(sample_shape, Iterable) or getattr(sample_shape, "ndim", 1) != 1:
        raise ValueError(f"sample_shape must be a tuple such as (100,), got {sample_shape!r}")
    shape = tuple(check_count("each of sample_shape", size, minimum=0) for size in sample_shape)
    request, size = f"draws with sample_shape {shape}", math.prod(law.shape(shape))
    check_size(request, size, dtype, "draw fewer at a time", (law, key))
    return *shape, *law.batch_shape


def check_second_moment(law: Distribution, dtype: np.dtype) -> tuple[int, ...]:
    """Return the shape of a law's second moment, which must fit in memory."""
    shape = (*law.shape(), *law.event_shape)
    advice = "variance gives its diagonal"
    check_size(f"second_moment, of shape {shape},", math.prod(shape), dtype, advice, law)
    return shape
