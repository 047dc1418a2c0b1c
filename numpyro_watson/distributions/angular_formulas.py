"""The angular Gaussian law's formulas, for real and complex axes alike.

The covariance is Σ = shift · I + F Fᴴ. With a shift of 0, the factor F is Σ's Cholesky factor. With
a shift of 1, it is any array (..., p, r), and no p × p matrix is formed. `dim` is the number of
real coordinates, p or 2p.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular

from numpyro_watson.geometry import (
    adjoint,
    canonical_sign,
    dot,
    log_sphere_area,
    num_parts_of,
    product,
    renormalize,
    square,
)
from numpyro_watson.special import angular
from numpyro_watson.special.spectral import singular_axes

_compiled = partial(jax.jit, static_argnums=0)  # the shift comes first


def _dim(factor: Array) -> int:
    return num_parts_of(factor) * factor.shape[-2]


def _times(matrix: Array, vector: Array) -> Array:
    return dot(matrix, vector[..., None, :])


def _identity(size: int, like: Array) -> Array:
    return jnp.broadcast_to(jnp.eye(size, dtype=like.dtype), (*like.shape[:-2], size, size))


def inverse_of(triangle: Array) -> Array:
    """Invert lower triangular matrices (..., p, p), so that many vectors can share each inverse."""
    return solve_triangular(triangle, _identity(triangle.shape[-1], triangle), lower=True)


def _stacked_qr(factor: Array) -> tuple[Array, Array]:
    """Decompose F stacked on I. The triangle R has Rᴴ R = I + Fᴴ F, which is never formed."""
    return jnp.linalg.qr(jnp.concatenate([factor, _identity(factor.shape[-1], factor)], axis=-2))


@_compiled
def log_normalizer(shift: int, factor: Array) -> Array:
    triangle = _stacked_qr(factor)[1] if shift else factor
    log_root = jnp.sum(jnp.log(square(jnp.diagonal(triangle, 0, -2, -1))), axis=-1) / 2
    return log_sphere_area(_dim(factor)) + num_parts_of(factor) * log_root


@_compiled
def log_prob(shift: int, factor: Array, value: Array) -> Array:
    dtype = jnp.result_type(factor, value)
    factor, x = factor.astype(dtype), renormalize(value.astype(dtype))
    if shift:
        # xᴴ Σ⁻¹ x is the squared residual of a ridge regression of x on F. As a sum of squares it
        # keeps its digits near a tight law's axes, where 1 − xᴴ F (I + Fᴴ F)⁻¹ Fᴴ x would not.
        basis = _stacked_qr(factor)[0]
        on_factor, on_identity = jnp.split(basis, [x.shape[-1]], axis=-2)
        coordinates = _times(adjoint(on_factor), x)
        residuals = [x - _times(on_factor, coordinates), _times(on_identity, coordinates)]
    else:
        residuals = [_times(inverse_of(factor), x)]
    form: Any = sum(jnp.sum(square(part), axis=-1) for part in residuals)
    return -_dim(factor) / 2 * jnp.log(form) - log_normalizer(shift, factor)


@partial(jax.jit, static_argnums=(0, 3))
def sample(shift: int, factor: Array, key: Array, shape: tuple[int, ...]) -> Array:
    dim, rank = factor.shape[-2:]
    normal = jax.random.normal(key, (*shape, rank + shift * dim), factor.dtype)
    return renormalize(_times(factor, normal[..., :rank]) + (normal[..., rank:] if shift else 0))


@jax.jit
def mode(factor: Array) -> Array:
    return canonical_sign(singular_axes(factor.mT)[1][..., 0, :])


@_compiled
def second_moment(shift: int, factor: Array) -> Array:
    return angular.second_moment(factor, shift).matrix


@_compiled
def variance(shift: int, factor: Array) -> Array:
    return angular.second_moment(factor, shift).diagonal


@_compiled
def entropy(shift: int, factor: Array) -> Array:
    # For y = Σ^(1/2) z, the quadratic form xᴴ Σ⁻¹ x is |z|² / |y|².
    return log_normalizer(shift, factor) - _dim(factor) / 2 * angular.mean_log_length(factor, shift)


def _cholesky(shift: int, factor: Array) -> Array:
    """Return a lower triangular factor of Σ, whose diagonal may have either sign."""
    return adjoint(_stacked_qr(adjoint(factor))[1]) if shift else factor


@partial(jax.jit, static_argnums=(0, 2))
def angular_kl(shift: int, factor: Array, other_shift: int, other: Array) -> Array:
    """Return KL(first ‖ second), by the linear map that makes the second law uniform."""
    whitening = inverse_of(_cholesky(other_shift, other))
    relative = product(whitening, _cholesky(shift, factor))
    return log_sphere_area(_dim(factor)) - entropy(0, relative)
