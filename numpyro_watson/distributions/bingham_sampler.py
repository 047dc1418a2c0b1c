"""Exact Bingham draws, by Kent, Ganeiber and Mardia's angular central Gaussian envelope.

The log-density is yᵀEy. A proposal is the direction of a normal vector with precision cI − E, and
any c above E's eigenvalues gives exact draws. They come quickest where tr (cI − E)⁻¹ = 2.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from numpyro_watson.distributions.draws import as_normal, uniforms
from numpyro_watson.geometry import renormalize
from numpyro_watson.special.batching import in_pieces

_NEWTON_STEPS = 4
_MAX_ROUNDS = 1000
_PIECE_SIZE = 2**14  # numbers in a round; every draw of a piece waits for the unluckiest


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

    @property
    def root(self) -> Array:
        """The square roots of the eigenvalues of (cI − E)⁻¹."""
        return lax.rsqrt(self.b[..., None] / 2 + self.decay)

    def direction(self, normal: Array) -> Array:
        """Turn standard normal vectors (..., p) into draws."""
        return renormalize(normal * lax.rsqrt(self.precision))

    def log_density(self, y: Array) -> Array:
        """With respect to the uniform law."""
        form = jnp.sum(self.precision * y**2, axis=-1)
        return (jnp.sum(jnp.log(self.precision), axis=-1) - y.shape[-1] * jnp.log(form)) / 2


def sample_along_axes(key: Array, eigenvalues: Array, shape: tuple[int, ...]) -> Array:
    """Draws ``shape + (p,)`` in E's eigenbasis, for `eigenvalues` (..., p) that broadcast so."""
    size, dim = math.prod(shape), eigenvalues.shape[-1]
    root = jnp.broadcast_to(Envelope.around(eigenvalues).root, (*shape, dim)).reshape(size, dim)

    def piece(batch: tuple[Array, Array]) -> Array:
        root, numbers = batch
        return reject(jax.random.fold_in(key, numbers[0]), root)

    step = max(_PIECE_SIZE // (_tries(dim) * dim), 1)
    draws = in_pieces(piece, (root, jnp.arange(size)), size, step) if size else root
    return draws.reshape(*shape, dim)


def _tries(dim: int) -> int:
    return 2 + 2 * math.isqrt(dim)  # the acceptance rate falls as 1/√p


def reject(key: Array, root: Array) -> Array:
    """Propose with the deviations `Envelope.root` (K, p), until each has an accepted draw.

    The draws are in E's eigenbasis. One that is never accepted is NaN.
    """
    size, dim = root.shape
    tries = _tries(dim)
    usable = jnp.all(jnp.isfinite(root), axis=1)

    def propose(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        draws, key, turn = state
        (key,), (levels, level) = uniforms(key, root.dtype, (size, tries, dim), (size, tries))
        normal = as_normal(levels)
        y = normal * root[:, None]
        squared_length = jnp.sum(y**2, axis=-1)
        ratio = 2 / dim * jnp.sum(normal**2, axis=-1) / squared_length
        accept = -2 * jnp.log(level) > dim * (ratio - 1 - jnp.log(ratio))
        first = (y * lax.rsqrt(squared_length)[..., None])[jnp.arange(size), jnp.argmax(accept, 1)]
        fill = jnp.isnan(draws[:, 0]) & jnp.any(accept, axis=1)
        return jnp.where(fill[:, None], first, draws), key, turn + 1

    return lax.while_loop(
        lambda state: jnp.any(jnp.isnan(state[0][:, 0]) & usable) & (state[2] < _MAX_ROUNDS),
        propose,
        (jnp.full((size, dim), jnp.nan, root.dtype), key, jnp.int32(0)),
    )[0]
