"""Axes: unit vectors up to sign. The last dimension of every array holds the coordinates."""

import math
from functools import partial, reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import gammaln

from numpyro_watson.tracing import for_platform, usual_promotion

MAX_UNROLLED_DIM = 3  # XLA reduces a last dimension this short several times slower than it adds
MAX_SMALL_DIM = 4  # up to quaternions, a batch of matrices is handled entry by entry
# In float32, a mean cos² or sin² below this has too few digits as a difference from one, and is
# taken from residuals instead. In float64 the limit of κ leaves eight digits.
FLOAT32_RESOLUTION = 1e-3


def fold(operation: Any, x: Array, axis: int = -1) -> Array:
    """Reduce over the coordinates with a binary ufunc, and keep their dimension."""
    if axis == -1 and x.shape[-1] <= MAX_UNROLLED_DIM:
        return reduce(operation, jnp.split(x, x.shape[-1], axis=-1))
    return operation.reduce(x, axis=axis, keepdims=True)


def contract(subscripts: str, a: Any, b: Any) -> Array:
    """``jnp.einsum``, at full precision on any device."""
    return for_platform(jnp.einsum)(subscripts, jnp.asarray(a), b)


def dot(a: Any, b: Any) -> Array:
    """Along the last dimension, where a product is several times quicker on CPU than a sum."""
    return contract("...i,...i->...", a, b)


def product(a: Any, b: Any) -> Array:
    """Multiply matrices, at full precision on any device."""
    return for_platform(jnp.matmul)(jnp.asarray(a), b)


# JAX's own derivative of this decomposition takes the default precision.
qr = jax.custom_jvp(lambda matrix: jnp.linalg.qr(matrix))
qr.defjvp(usual_promotion(for_platform(partial(jax.jvp, jnp.linalg.qr))))


def adjoint(matrix: Any) -> Any:
    """Return the conjugate transpose, which for a real matrix is the transpose."""
    return matrix.conj().mT


def normalize(x: Array, axis: int = -1) -> Array:
    """Scale to unit length, without overflow or underflow. A zero vector gives NaN."""
    largest = fold(jnp.maximum, jnp.abs(lax.stop_gradient(x)), axis)
    # The barrier keeps XLA from merging the two divisions into one whose divisor can overflow.
    # XLA also multiplies by a divisor's reciprocal, which must not be flushed to zero.
    x = lax.optimization_barrier(x / jnp.minimum(largest, 0.5 / jnp.finfo(x.dtype).tiny))
    return x / jnp.sqrt(fold(jnp.add, x * x, axis))


def renormalize(x: Array) -> Array:
    """A quicker `normalize` for moderate lengths. Those whose squares lose digits give NaN."""
    limits, length = jnp.finfo(x.dtype), jnp.linalg.norm(x, axis=-1, keepdims=True)
    is_moderate = (length > (limits.tiny / limits.eps) ** 0.5) & (length < jnp.inf)
    return x / jnp.where(is_moderate, length, jnp.nan)


def excess_length(axes: Array) -> Array:
    """Return |axis|² − 1 (...) for axes that are of unit length but for rounding.

    That rounding moves every row's cos² the same way, and a density multiplies it by κ. The plain
    sum would lose it, so each coordinate is split into a coarse part, whose squares add up exactly,
    and a small remainder.
    """
    axes, grid = lax.stop_gradient(axes), 2.0 ** -(jnp.finfo(axes.dtype).nmant // 2)
    coarse = jnp.round(axes / grid) * grid
    return (dot(coarse, coarse) - 1) + dot(axes - coarse, axes + coarse)


def orthonormalize(axes: Array, num_steps: int = 3) -> Array:
    """The orthonormal rows nearest to `axes` (..., k, p), if those are within 2% of being so."""
    for _ in range(num_steps):  # each of Newton and Schulz's steps squares the error
        axes = 1.5 * axes - 0.5 * product(product(axes, adjoint(axes)), axes)
    return axes


def normalize_on_host(x: Any) -> np.ndarray:
    """`normalize` for concrete vectors with a direction, in float64 whatever JAX's setting."""
    x = np.asarray(x, complex if np.iscomplexobj(x) else float)
    x = x / np.max(np.abs(x), axis=-1, keepdims=True)
    return x / np.linalg.norm(x, axis=-1, keepdims=True)


def unit_rows(x: Array, axis: int = -1) -> tuple[Array, Array]:
    """Scale rows to unit length, and say which could be. The rest become a constant unit row."""
    good = fold(jnp.logical_and, jnp.isfinite(x), axis) & fold(jnp.logical_or, x != 0, axis)
    return normalize(jnp.where(good, x, 1), axis), good.squeeze(axis)


def canonical_sign(axis: Any) -> Any:
    """Flip each axis, or turn its phase, so that its largest coordinate is positive."""
    xp = axis.__array_namespace__()
    largest = xp.take_along_axis(axis, xp.argmax(xp.abs(axis), axis=-1)[..., None], axis=-1)
    if num_parts_of(axis) == 2:
        return axis * xp.conj(largest) * (1 / xp.abs(largest))
    return xp.where(largest < 0, -axis, axis)


def squared_cos_sin(x: Array, y: Array, axis: int = -1) -> tuple[Array, Array]:
    """Return cos² and sin² of the angle between unit vectors with coordinates along `axis`.

    The sine comes from the residual x − (x·y) y, since 1 − cos² has no digits at small angles.
    """
    cos = fold(jnp.add, x * y.conj(), axis)
    return square(cos.squeeze(axis)), fold(jnp.add, square(x - cos * y), axis).squeeze(axis)


def square(x: Any) -> Any:
    """|x|², which unlike ``abs(x) ** 2`` is smooth at zero."""
    return x**2 if num_parts_of(x) == 1 else x.real**2 + x.imag**2


def num_parts_of(x: Any) -> int:
    """Return the real numbers in each of `x`'s entries: 2 if they are complex, or else 1."""
    return 2 if x.dtype.kind == "c" else 1


def as_real(z: Any) -> Any:
    """Complex vectors (..., p) as real ones (..., 2p): the real parts, then the imaginary."""
    return z.__array_namespace__().concatenate([z.real, z.imag], axis=-1)


def as_complex(x: Any) -> Any:
    """The inverse of `as_real`."""
    half = x.shape[-1] // 2
    return x[..., :half] + 1j * x[..., half:]


def times_i(x: Any) -> Any:
    """For complex vectors that are held `as_real`."""
    half = x.shape[-1] // 2
    return x.__array_namespace__().concatenate([-x[..., half:], x[..., :half]], axis=-1)


def reflect(x: Array, mirror: Array) -> Array:
    """Householder's reflection of x in the plane across `mirror`, which may have any length."""
    overlap = fold(jnp.add, x * mirror) / fold(jnp.add, mirror * mirror)
    return x - 2 * overlap * mirror


def general_position(size: int, dim: int, dtype: np.dtype) -> Any:
    """Axes that are orthogonal to no eigenvector, and so can start any iteration."""
    loc = np.random.default_rng(0).normal(size=dim)
    return np.broadcast_to(normalize_on_host(loc).astype(dtype), (size, dim))


def log_sphere_area(dim: int | Array) -> float | Array:
    """The logarithm of the area of the unit sphere in R^dim."""
    log_gamma = math.lgamma(dim / 2) if isinstance(dim, int) else gammaln(dim / 2)
    return math.log(2) + dim / 2 * math.log(math.pi) - log_gamma
