"""Exact Bingham draws, by Kent, Ganeiber and Mardia's angular central Gaussian envelope.

Everything is in the eigenbasis, where the log-density is Σ exponent_j y_j². Arrays are (K, p).
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

_NEWTON_STEPS = 4  # any b gives exact draws; the root only makes them quickest
_MAX_ROUNDS = 1000


class Envelope(NamedTuple):
    """The law of the direction of a normal vector with precisions 1 + 2 · decay / b."""

    decay: Array  # the largest exponent less each
    b: Array  # (K,)

    @classmethod
    def around(cls, exponent: Array) -> "Envelope":
        """The tightest one, whose b solves Σ 1 / (b + 2 · decay) = 1."""
        top = jnp.max(exponent, axis=1, keepdims=True)
        # Fused with the product that made it, the largest would not differ from itself by zero.
        decay = jnp.where(exponent >= top, 0, top - exponent)
        b = jnp.ones_like(decay[:, 0])
        for _ in range(_NEWTON_STEPS):  # on the sum's reciprocal, which is nearly linear
            terms = 1 / (b[:, None] + 2 * decay)
            total = jnp.sum(terms, axis=1)
            b += total * (total - 1) / jnp.sum(terms**2, axis=1)
        return cls(decay, b)

    @property
    def precision(self) -> Array:
        return 1 + 2 * self.decay / self.b[:, None]

    def direction(self, normal: Array) -> Array:
        """Turn standard normal vectors (..., K, p) into draws."""
        y = normal * lax.rsqrt(self.precision)
        return y / jnp.linalg.norm(y, axis=-1, keepdims=True)

    def log_density(self, y: Array) -> Array:
        """With respect to the uniform law."""
        form = jnp.sum(self.precision * y**2, axis=-1)
        return (jnp.sum(jnp.log(self.precision), axis=-1) - y.shape[-1] * jnp.log(form)) / 2


def sample_bingham(key: Array, exponent: Array) -> Array:
    """One unit vector for each row of `exponent`, or NaN if that row is not finite."""
    dim = exponent.shape[1]
    envelope = Envelope.around(exponent)
    tries = 2 + 2 * math.isqrt(dim)  # the acceptance rate falls as 1/√p
    usable = jnp.all(jnp.isfinite(envelope.decay), axis=1)

    def propose(state: tuple[Array, Array]) -> tuple[Array, Array]:
        draws, turn = state
        shape = (tries, len(exponent), dim + 2)
        normal = jax.random.normal(jax.random.fold_in(key, turn), shape, exponent.dtype)
        y = envelope.direction(normal[..., :dim])
        # b stays inside the sum: added after a large one, JAX 0.10.2 miscompiles it in float32.
        ratio = jnp.sum((envelope.b[:, None] + 2 * envelope.decay) / dim * y**2, axis=-1)
        # The two spare normals make −2 log(uniform).
        accept = jnp.sum(normal[..., dim:] ** 2, axis=-1) > dim * (ratio - 1 - jnp.log(ratio))
        first = y[jnp.argmax(accept, axis=0), jnp.arange(len(exponent))]
        fill = jnp.isnan(draws[:, 0]) & jnp.any(accept, axis=0)
        return jnp.where(fill[:, None], first, draws), turn + 1

    return lax.while_loop(
        lambda state: jnp.any(jnp.isnan(state[0][:, 0]) & usable) & (state[1] < _MAX_ROUNDS),
        propose,
        (jnp.full_like(exponent, jnp.nan), jnp.int32(0)),
    )[0]
