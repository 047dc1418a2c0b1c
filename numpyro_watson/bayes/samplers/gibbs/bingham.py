"""Draws each component's axis from its full conditional distribution, which is Bingham.

The log-density of an axis y is yᵀEy, up to a constant. The draws use Kent, Ganeiber and Mardia's
rejection method, as in distributions/bingham_sampler.py: a proposal is the direction of a normal
vector with precision cI − E. Any c above E's largest eigenvalue gives exact draws, and they come
quickest where tr (cI − E)⁻¹ = 2. The chain's current axis gives a guess at c, so a Cholesky
factorisation can often replace the slower eigendecomposition.
"""

import math
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from numpyro_watson.distributions.bingham_sampler import Envelope, reject
from numpyro_watson.linalg.scatter import inverse_cholesky
from numpyro_watson.special.batching import in_turn

_MAX_DIM_FOR_EIGENVECTORS = 6  # up to this p, Cholesky factors are no quicker than eigenvectors
_MAX_ROUNDS_FROM_GUESS = 12  # rounds of proposals before a guessed c is given up


def sample_bingham(key: Array, matrix: Array, near: Array) -> Array:
    """Draw unit vectors (K, p), one for each E in `matrix` (K, p, p).

    A draw is NaN if its E is not finite. `near` (K, p) holds typical draws, from which c is
    guessed. They affect the time taken, but not the distribution of the result.
    """
    if near.shape[1] <= _MAX_DIM_FOR_EIGENVECTORS:
        return sample_by_eigenvectors(key, matrix)
    guess_key, key = jax.random.split(key)
    draws = sample_by_cholesky(guess_key, matrix, near)
    return lax.cond(
        jnp.any(jnp.isnan(draws)), partial(sample_by_eigenvectors, key, matrix), lambda: draws
    )


def sample_by_eigenvectors(key: Array, matrix: Array) -> Array:
    """Draw by way of E's eigendecomposition, which works however concentrated the law is."""
    values, vectors = in_turn(jnp.linalg.eigh, matrix)
    return reject(key, vectors * Envelope.around(values).root[:, None])


def sample_by_cholesky(key: Array, matrix: Array, near: Array) -> Array:
    """Draw by way of Cholesky factors, which is several times quicker than by eigenvectors.

    A draw is NaN if the guess at c is so low that cI − E is not positive definite, or so high that
    no proposal is accepted in the rounds allowed.
    """
    dim = near.shape[1]
    identity = jnp.eye(dim, dtype=matrix.dtype)

    def root_of_covariance(c: Array) -> Array:
        return inverse_cholesky(c[:, None, None] * identity - matrix).mT

    # A draw's yᵀEy falls short of E's largest eigenvalue by about χ²/2, on p − 1 degrees of
    # freedom. So the first guess at c adds the mean of that shortfall and a wide margin.
    c = jnp.einsum("ki,kij,kj->k", near, matrix, near) + dim / 2 + 4 * math.sqrt(dim) + 4
    root = root_of_covariance(c)
    trace, square = jnp.sum(root**2, axis=(1, 2)), jnp.sum((root @ root.mT) ** 2, axis=(1, 2))
    # Improve c by one Newton step towards 1/trace = 1/2. Samuelson's inequality bounds the largest
    # eigenvalue of the covariance (cI − E)⁻¹, and the step is limited by that bound so that c stays
    # at least 1/2 above E's eigenvalues.
    largest = (trace + jnp.sqrt((dim - 1) * jnp.maximum(dim * square - trace**2, 0))) / dim
    c += jnp.maximum(trace * (trace / 2 - 1) / square, 0.5 - 1 / largest)
    return reject(key, root_of_covariance(c), _MAX_ROUNDS_FROM_GUESS)
