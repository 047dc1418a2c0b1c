"""The Bingham draws of a sweep, which can often do without eigenvectors.

The log-density is yᵀEy, and c is the envelope's shift, as in distributions/bingham_sampler.py.
"""

import math
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from numpyro_watson.distributions.bingham_sampler import Envelope, reject
from numpyro_watson.linalg.scatter import inverse_cholesky
from numpyro_watson.special.batching import in_turn

_MAX_DIM_FOR_EIGENVECTORS = 6  # up to here, Cholesky factors are no quicker
_MAX_ROUNDS_FROM_GUESS = 12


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
    return reject(key, vectors * Envelope.around(values).root[:, None])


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
    return reject(key, root_of_covariance(c), _MAX_ROUNDS_FROM_GUESS)
