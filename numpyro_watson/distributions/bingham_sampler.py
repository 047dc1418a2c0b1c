"""Exact Bingham draws, by Kent, Ganeiber and Mardia's angular central Gaussian envelope.

The log-density is yᵀEy. A proposal is the direction of a normal vector with precision cI − E, and
any c above E's eigenvalues gives exact draws. They come quickest where tr (cI − E)⁻¹ = 2.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from numpyro_watson.distributions.bingham_density import Spectrum
from numpyro_watson.distributions.draws import as_normal, uniforms
from numpyro_watson.geometry import dot, renormalize
from numpyro_watson.special.batching import in_pieces
from numpyro_watson.special.bingham import bingham_moments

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


# Pathwise derivatives of Bingham draws, which come from rejection and so have none of their own.
#
# When A changes, the draws may move with any velocity v that carries the old density f into the new
# one, so that df + div(f v) = 0. The derivative of the mean of any function of them is then
# unbiased. Here y is a draw in A's eigenbasis, and a gap is the largest eigenvalue less one of the
# others.

_NUM_NODES = 16  # from zero to a draw's own angle, over which its density varies only mildly
_ABSENT = 1e18  # a gap that removes a coordinate from the law


def velocity(law: Spectrum, change: Array, x: Array) -> Array:
    """Return the velocity of the draws `x` (..., p) when A changes by the symmetric `change`."""
    order = jnp.argsort(-law.gaps, axis=-1)  # the mode comes last
    gaps = jnp.take_along_axis(law.gaps, order, axis=-1)
    basis = jnp.take_along_axis(law.basis, order[..., None], axis=-2)
    y, along = dot(x[..., None, :], basis), dot(basis[..., None, :], change[..., None, :, :])
    change = dot(along[..., None, :], basis[..., None, :, :])
    rates = _stretching(gaps, jnp.diagonal(change, axis1=-2, axis2=-1), y)
    return dot((_turning(gaps, change, y) + rates * y)[..., None, :], basis.mT)


def _turning(gaps: Array, change: Array, y: Array) -> Array:
    """Return the velocity for the entries off the diagonal, each of which turns y in one plane.

    If the eigenvalue j exceeds i by d, a rigid rotation at the rate 1 / d would serve, but has no
    limit at a tie. Taking away a flow that leaves f unchanged gives (1 − exp(−d yⱼ²)) / d.
    """
    squares = y[..., None, :] ** 2
    exponent = (gaps[..., :, None] - gaps[..., None, :]).clip(0) * squares
    is_tied = exponent < jnp.finfo(y.dtype).eps
    safe = jnp.where(is_tied, 1, exponent)
    rates = jnp.triu(change, 1) * squares * jnp.where(is_tied, 1, -jnp.expm1(-safe) / safe)
    return dot(rates, y[..., None, :]) - dot(rates.mT, y[..., None, :])


def _stretching(gaps: Array, change: Array, y: Array) -> Array:
    """Return d log |y| (..., p) for a `change` in the eigenvalues.

    Each coordinate in turn takes the fraction sin² φ of the squared length r that the earlier ones
    left. The angle φ moves so as to keep its conditional quantile, given r.
    """
    dim, tiny = y.shape[-1], jnp.finfo(y.dtype).tiny
    left = lax.cumsum(y**2, y.ndim - 1, reverse=True) + tiny
    nodes, weights = (part.astype(y.dtype) for part in np.polynomial.legendre.leggauss(_NUM_NODES))
    change = change - change[..., -1:]

    def slopes(k: Array) -> Array:
        """The derivatives (..., p) of log sin φ in r times each eigenvalue."""
        place, own = jnp.arange(dim), (left[..., k, None] * gaps)[..., None, :]
        angle = jnp.arctan2(abs(y[..., k, None]), jnp.sqrt(left[..., k + 1, None]))
        angles = angle * np.r_[(nodes + 1) / 2, 1].astype(y.dtype)
        sin2, cos2 = jnp.sin(angles) ** 2, jnp.cos(angles) ** 2 + tiny
        rest = jnp.where(place > k, own * cos2[..., None], _ABSENT)
        laws = bingham_moments(jnp.concatenate([rest, jnp.where(place >= k, own, _ABSENT)], -2))
        level = laws.log_integral[..., :-1] - own[..., k] * sin2
        level += (dim - k - 2).astype(y.dtype) / 2 * jnp.log(cos2)
        squares = jnp.where(place == k, sin2[..., None], cos2[..., None] * laws.mean[..., :-1, :])
        score = (squares - laws.mean[..., -1:, :])[..., :-1, :] * (place >= k)
        mass = weights / 2 * jnp.exp(level[..., :-1] - level[..., -1:])
        return -dot(mass[..., None, :], score.mT) * jnp.cos(angle) / jnp.sinc(angle / np.pi)

    def step(log_left: Array, stage: tuple) -> tuple[Array, Array]:
        slope, square, length, after = stage
        log_sin = length * dot(slope, change - log_left[..., None] * gaps)
        return log_left - 2 * square / after * log_sin, log_left / 2 + log_sin

    parts = (
        jnp.moveaxis(part, -1, 0) for part in (y[..., :-1] ** 2, left[..., :-1], left[..., 1:])
    )
    stages = lax.map(slopes, jnp.arange(dim - 1)), *parts
    last, rates = lax.scan(step, jnp.zeros(y.shape[:-1], y.dtype), stages)
    return jnp.concatenate([jnp.moveaxis(rates, 0, -1), last[..., None] / 2], axis=-1)
