"""Exact Bingham draws, by Kent, Ganeiber and Mardia's angular central Gaussian envelope.

The log-density is yᵀEy. A proposal is the direction of a normal vector with precision cI − E, and
any c above E's eigenvalues gives exact draws. They come quickest where tr (cI − E)⁻¹ = 2.
"""

import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from numpyro_watson.geometry import renormalize
from numpyro_watson.linalg.scatter import inverse_cholesky
from numpyro_watson.runtime.batching import in_turn
from numpyro_watson.runtime.draws import as_normal, uniforms

_NEWTON_STEPS = 4
_MAX_DIM_FOR_EIGENVECTORS = 6  # up to here, Cholesky factors are no quicker
_MAX_ROUNDS = 1000
_MAX_ROUNDS_FROM_GUESS = 12


class Envelope(NamedTuple):
    """In E's eigenbasis, where the precisions are 1 + 2 · decay / b. Arrays are (..., p)."""

    decay: Array  # the largest eigenvalue less each
    b: Array  # (...)

    @classmethod
    def around(cls, exponent: Array) -> "Envelope":
        """The tightest one for these eigenvalues, whose b solves Σ 1 / (b + 2 · decay) = 1."""
        top = jnp.max(exponent, axis=-1, keepdims=True)
        # Fused with the product that made it, the largest would not differ from itself by zero.
        decay = jnp.where(exponent >= top, 0, top - exponent)

        def newton(_: Array, b: Array) -> Array:  # on the sum's reciprocal, which is nearly linear
            terms = 1 / (b[..., None] + 2 * decay)
            total = jnp.sum(terms, axis=-1)
            return b + total * (total - 1) / jnp.sum(terms**2, axis=-1)

        return cls(decay, lax.fori_loop(0, _NEWTON_STEPS, newton, jnp.ones_like(decay[..., 0])))

    @property
    def precision(self) -> Array:
        return 1 + 2 * self.decay / self.b[..., None]

    def direction(self, normal: Array) -> Array:
        """Turn standard normal vectors (..., p) into draws."""
        return renormalize(normal * lax.rsqrt(self.precision))

    def log_density(self, y: Array) -> Array:
        """With respect to the uniform law."""
        form = jnp.sum(self.precision * y**2, axis=-1)
        return (jnp.sum(jnp.log(self.precision), axis=-1) - y.shape[-1] * jnp.log(form)) / 2


def sample_bingham(key: Array, matrix: Array, near: Array) -> Array:
    """A unit vector (K, p) for each E in `matrix` (K, p, p), or NaN if that is not finite.

    `near` holds typical draws, from which c is guessed. They affect only the time taken.
    """
    if near.shape[1] <= _MAX_DIM_FOR_EIGENVECTORS:
        return sample_by_eigenvectors(key, matrix)
    guess_key, key = jax.random.split(key)
    draws = sample_by_cholesky(guess_key, matrix, near)
    return lax.cond(
        jnp.any(jnp.isnan(draws)), partial(sample_by_eigenvectors, key, matrix), lambda: draws
    )


def sample_by_eigenvectors(key: Array, matrix: Array) -> Array:
    """The sure way, however sharp the law is."""
    values, vectors = in_turn(jnp.linalg.eigh, matrix)
    envelope = Envelope.around(values)
    scale = lax.rsqrt(envelope.b[:, None] / 2 + envelope.decay)
    return _reject(key, vectors * scale[:, None], _MAX_ROUNDS)


def sample_by_cholesky(key: Array, matrix: Array, near: Array) -> Array:
    """Several times quicker, but NaN where the guess at c turns out too low or too high."""
    dim = near.shape[1]
    identity = jnp.eye(dim, dtype=matrix.dtype)

    def root_of_covariance(c: Array) -> Array:
        return inverse_cholesky(c[:, None, None] * identity - matrix).mT

    # A draw's yᵀEy falls short of the top eigenvalue by about χ²/2, on p − 1 degrees of freedom.
    c = jnp.einsum("ki,kij,kj->k", near, matrix, near) + dim / 2 + 4 * math.sqrt(dim) + 4
    root = root_of_covariance(c)
    trace, square = jnp.sum(root**2, axis=(1, 2)), jnp.sum((root @ root.mT) ** 2, axis=(1, 2))
    # A Newton step on 1/trace, held above E's eigenvalues by Samuelson's bound on the covariance's.
    largest = (trace + jnp.sqrt((dim - 1) * jnp.maximum(dim * square - trace**2, 0))) / dim
    c += jnp.maximum(trace * (trace / 2 - 1) / square, 0.5 - 1 / largest)
    return _reject(key, root_of_covariance(c), _MAX_ROUNDS_FROM_GUESS)


def _reject(key: Array, root: Array, max_rounds: int) -> Array:
    """Propose with the covariances root · rootᵀ = (cI − E)⁻¹, until each has an accepted draw."""
    size, dim, _ = root.shape
    tries = 2 + 2 * math.isqrt(dim)  # the acceptance rate falls as 1/√p
    usable = jnp.all(jnp.isfinite(root), axis=(1, 2))

    def propose(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        draws, key, turn = state
        (key,), (levels, level) = uniforms(key, root.dtype, (size, tries, dim), (size, tries))
        normal = as_normal(levels)
        y = normal @ root.mT
        squared_length = jnp.sum(y**2, axis=-1)
        ratio = 2 / dim * jnp.sum(normal**2, axis=-1) / squared_length
        accept = -2 * jnp.log(level) > dim * (ratio - 1 - jnp.log(ratio))
        first = (y * lax.rsqrt(squared_length)[..., None])[jnp.arange(size), jnp.argmax(accept, 1)]
        fill = jnp.isnan(draws[:, 0]) & jnp.any(accept, axis=1)
        return jnp.where(fill[:, None], first, draws), key, turn + 1

    return lax.while_loop(
        lambda state: jnp.any(jnp.isnan(state[0][:, 0]) & usable) & (state[2] < max_rounds),
        propose,
        (jnp.full((size, dim), jnp.nan, root.dtype), key, jnp.int32(0)),
    )[0]
