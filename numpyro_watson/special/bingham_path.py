"""The Bingham normaliser as an integral along a path in the complex plane.

For the gaps dⱼ = max λ − λⱼ, inverting a Laplace transform gives

    ∫ exp(Σ λⱼ xⱼ²) dx = exp(max λ) · 2π^(p/2) · (1/2πi) ∫ exp(z) Π (z + dⱼ)^(−1/2) dz,

along any path that has the branch points −dⱼ on its left. The path here is a hyperbola, on which
the midpoint rule converges geometrically. Its lower half mirrors the upper. Nothing is divided by
a difference of eigenvalues, so ties need no care, in the value or in any derivative.

So that XLA vectorises along a batch, the batch comes last, after the coordinates and the nodes, and
a complex array is held as two real ones.
"""

import math
from functools import reduce
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from numpyro_watson.geometry import MAX_SMALL_DIM
from numpyro_watson.tracing import for_platform

_SADDLE_STEPS = 8
# Square roots vectorise, and logarithms do not. But a long product compiles slowly, or overflows.
_MOST_ROOTS = 12


class Hyperbola(NamedTuple):
    """z = vertex + width · (i sinh u − bend · (cosh u − 1)), for u from 0 to `reach`."""

    num_nodes: int
    bend: float
    reach: float

    def nodes(self) -> tuple[np.ndarray, np.ndarray]:
        """(z − vertex) / width, and the rule's weights dz / (π width)."""
        step = self.reach / self.num_nodes
        u = (np.arange(self.num_nodes) + 0.5) * step
        shift = 1j * np.sinh(u) - self.bend * (np.cosh(u) - 1)
        return shift, (1j * np.cosh(u) - self.bend * np.sinh(u)) * step / np.pi


# By the bytes of a float. In general the vertex is the saddle point, and the width the peak's.
_THROUGH_SADDLE = {4: Hyperbola(32, 0.6, 4.2), 8: Hyperbola(64, 0.6, 4.6)}
# Up to p = 4 one vertex and width serve all gaps. These minimise the worst error over them.
_FIXED = {
    4: (1.40, 3.48, Hyperbola(13, 1.22, 2.29)),
    8: (2.37, 5.72, Hyperbola(24, 1.28, 2.45)),
}


class Parts(NamedTuple):
    """A complex array."""

    real: Any
    imag: Any

    def times(self, other: Any) -> "Parts":
        return Parts(
            self.real * other.real - self.imag * other.imag,
            self.real * other.imag + self.imag * other.real,
        )


class Path(NamedTuple):
    """A mean under the law is the imaginary part of a sum over N nodes, weighted by `shares`."""

    log_integral: Array  # (...)
    shares: Parts  # (N, ...)
    squares: Parts  # (p, N, ...): 1 / (2 (z + dⱼ)), which along the path stands for xⱼ²


def path_of(gaps: Array) -> Path:
    """For `gaps` (..., p) whose least is zero."""
    gaps = jnp.moveaxis(gaps, -1, 0)
    vertex: Any
    width: Any
    if len(gaps) <= MAX_SMALL_DIM:
        vertex, width, hyperbola = _FIXED[gaps.dtype.itemsize]
    else:
        vertex, width = _saddle(lax.stop_gradient(gaps))
        hyperbola = _THROUGH_SADDLE[gaps.dtype.itemsize]

    def scaled(nodes: np.ndarray) -> Parts:
        column = nodes.reshape(-1, *[1] * (gaps.ndim - 1))
        return Parts(*(width * part.astype(gaps.dtype) for part in (column.real, column.imag)))

    # Each z + dⱼ is taken relative to its value at the vertex, so that no gap is too large.
    (shift, weight), inverse = map(scaled, hyperbola.nodes()), 1 / (vertex + gaps[:, None])
    step = Parts(inverse * shift.real, inverse * shift.imag)
    squared = (1 + step.real) ** 2 + step.imag**2
    logarithms = jnp.log((vertex + gaps) / math.pi)
    if len(gaps) <= _MOST_ROOTS:
        terms = weight.times(_exp(*shift)).times(_by_roots(step, squared))
        log_product = add_up(logarithms)
    else:
        terms = weight.times(_by_logarithms(step, shift))
        log_product = jnp.sum(logarithms, axis=0)  # in a tree; a product may add term by term
    total, size = add_up(terms.imag), inverse / (2 * squared)
    return Path(
        vertex - log_product / 2 + jnp.log(2 * total),
        Parts(terms.real / total, terms.imag / total),
        Parts(size * (1 + step.real), -size * step.imag),
    )


def add_up(terms: Array, axis: int = 0) -> Array:
    """Along a leading axis, where XLA's product is several times quicker than its sum."""
    ones = np.ones(terms.shape[axis], terms.dtype)
    return for_platform(jnp.tensordot)(ones, terms, (0, axis))


def _saddle(gaps: Array) -> tuple[Array, Array]:
    """The z (...) at which Σ 1 / (2 (z + dⱼ)) = 1, and twice the deviation of the peak there."""

    def sums(z: Array) -> list[Array]:
        return [jnp.sum((z + gaps) ** -n, axis=0) / 2 for n in (1, 2)]

    def newton(_: Array, z: Array) -> Array:  # on the sum's reciprocal, which is nearly linear
        total, curvature = sums(z)
        return z + total * (total - 1) / curvature

    z = lax.fori_loop(0, _SADDLE_STEPS, newton, jnp.full_like(gaps[0], 0.5))
    return z, 2 * lax.rsqrt(sums(z)[1])


def _by_roots(step: Parts, squared: Array) -> Parts:
    """Π (1 + step)^(−1/2) over the coordinates. `squared` is |1 + step|²."""
    modulus = jnp.sqrt(squared)
    half = modulus + 1 + step.real
    scale = 1 / (modulus * jnp.sqrt(2 * half))
    return reduce(Parts.times, map(Parts, half * scale, -step.imag * scale))


def _by_logarithms(step: Parts, shift: Parts) -> Parts:
    """exp(shift) · Π (1 + step)^(−1/2)."""
    log_squared = jnp.sum(jnp.log1p(step.real * (2 + step.real) + step.imag**2), axis=0)
    angle = jnp.sum(jnp.arctan2(step.imag, 1 + step.real), axis=0)
    return _exp(shift.real - log_squared / 4, shift.imag - angle / 2)


def _exp(real: Array, imag: Array) -> Parts:
    return Parts(jnp.exp(real) * jnp.cos(imag), jnp.exp(real) * jnp.sin(imag))
