"""Axes: unit vectors up to sign. The last dimension of every array holds the coordinates."""

import math
from functools import reduce
from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import gammaln

MAX_UNROLLED_DIM = 3  # XLA reduces a last dimension this short several times slower than it adds


def fold(operation: Any, x: Array, axis: int = -1) -> Array:
    """Reduce over the coordinates with a binary ufunc, and keep their dimension."""
    if axis == -1 and x.shape[-1] <= MAX_UNROLLED_DIM:
        return reduce(operation, jnp.split(x, x.shape[-1], axis=-1))
    return operation.reduce(x, axis=axis, keepdims=True)


def dot(a: Array, b: Array) -> Array:
    """Along the last dimension, where a product is several times quicker on CPU than a sum."""
    return jnp.einsum("...i,...i->...", a, b, precision="highest")


def normalize(x: Array, axis: int = -1) -> Array:
    """Scale to unit length, without overflow or underflow. A zero vector gives NaN."""
    largest = fold(jnp.maximum, jnp.abs(lax.stop_gradient(x)), axis)
    # The barrier keeps XLA from merging the two divisions into one whose divisor can overflow.
    x = lax.optimization_barrier(x / largest)
    return x / jnp.sqrt(fold(jnp.add, x * x, axis))


def canonical_sign(axis: Array) -> Array:
    """Flip each axis so that its largest coordinate in magnitude is positive."""
    largest = jnp.take_along_axis(axis, jnp.argmax(jnp.abs(axis), axis=-1)[..., None], axis=-1)
    return jnp.where(largest < 0, -axis, axis)


def squared_cos_sin(x: Array, y: Array, axis: int = -1) -> tuple[Array, Array]:
    """Return cos² and sin² of the angle between unit vectors with coordinates along `axis`.

    The sine comes from the residual x − (x·y) y, since 1 − cos² has no digits at small angles.
    """
    cos = fold(jnp.add, x * y, axis)
    return cos.squeeze(axis) ** 2, fold(jnp.add, (x - cos * y) ** 2, axis).squeeze(axis)


def log_sphere_area(dim: int | Array) -> float | Array:
    """The logarithm of the area of the unit sphere in R^dim."""
    log_gamma = math.lgamma(dim / 2) if isinstance(dim, int) else gammaln(dim / 2)
    return math.log(2) + dim / 2 * math.log(math.pi) - log_gamma
