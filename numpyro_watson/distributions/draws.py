"""All the random numbers of one step from one call, since each call is slow to compile."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax


def uniforms(
    key: Array, dtype: Any, *shapes: tuple[int, ...], num_keys: int = 1
) -> tuple[Array, list[Array]]:
    """Keys (num_keys,) for later steps, and an array of each shape, uniform strictly in (0, 1)."""
    num_key_words = num_keys * jax.random.key_data(key).size
    sizes = [math.prod(shape) for shape in shapes]
    info = jnp.finfo(dtype)
    bits = jax.random.bits(key, (num_key_words + sum(sizes),), np.dtype(f"uint{info.bits}"))
    words, rest = lax.split(bits, [num_key_words, sum(sizes)])
    words = words.astype(np.uint32).reshape(num_keys, -1)
    keys = jax.random.wrap_key_data(words, impl=jax.random.key_impl(key))
    # The midpoints of 2^nmant equal cells, each of which the float type holds exactly.
    levels = ((rest >> (info.bits - info.nmant)).astype(dtype) + 0.5) * 2.0**-info.nmant
    parts = zip(lax.split(levels, sizes), shapes, strict=True)
    return keys, [part.reshape(shape) for part, shape in parts]


def as_normal(levels: Array) -> Array:
    """Standard normal numbers, from uniform ones."""
    return math.sqrt(2) * lax.erf_inv(2 * levels - 1)
