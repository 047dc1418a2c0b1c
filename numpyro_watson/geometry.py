"""Axes: unit vectors up to sign. The last dimension of every array holds the coordinates."""

import math

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import gammaln


def dot(a: Array, b: Array) -> Array:
    """Along the last dimension, where a product is several times quicker on CPU than a sum."""
    return jnp.einsum("...i,...i->...", a, b, precision="highest")


def normalize(x: Array, axis: int = -1) -> Array:
    """Scale to unit length, without overflow or underflow. A zero vector gives NaN."""
    largest = lax.stop_gradient(jnp.max(jnp.abs(x), axis=axis, keepdims=True))
    # The barrier keeps XLA from merging the two divisions into one whose divisor can overflow.
    x = lax.optimization_barrier(x / largest)
    return x / jnp.linalg.norm(x, axis=axis, keepdims=True)


def canonical_sign(axis: Array) -> Array:
    """Flip each axis so that its largest coordinate in magnitude is positive."""
    largest = jnp.take_along_axis(axis, jnp.argmax(jnp.abs(axis), axis=-1)[..., None], axis=-1)
    return jnp.where(largest < 0, -axis, axis)


def squared_cos_sin(x: Array, y: Array, axis: int = -1) -> tuple[Array, Array]:
    """Return cos² and sin² of the angle between unit vectors with coordinates along `axis`.

    The sine comes from the residual x − (x·y) y, since 1 − cos² has no digits at small angles.
    """
    cos = jnp.sum(x * y, axis=axis, keepdims=True)
    return jnp.squeeze(cos, axis) ** 2, jnp.sum((x - cos * y) ** 2, axis=axis)


def log_sphere_area(dim: int | Array) -> float | Array:
    """The logarithm of the area of the unit sphere in R^dim."""
    log_gamma = math.lgamma(dim / 2) if isinstance(dim, int) else gammaln(dim / 2)
    return math.log(2) + dim / 2 * math.log(math.pi) - log_gamma
