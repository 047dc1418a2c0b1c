"""The Bingham normaliser and its moments, as integrals along a path in the complex plane.

For the gaps dⱼ = max λ − λⱼ, inverting a Laplace transform gives

    ∫ exp(Σ λⱼ xⱼ²) dx = exp(max λ) · 2π^(p/2) · (1/2πi) ∫ exp(z) Π (z + dⱼ)^(−1/2) dz,

along any path that has the branch points −dⱼ on its left. The path here is a hyperbola, on which
the midpoint rule converges geometrically. Its lower half mirrors the upper. Nothing is divided by
a difference of eigenvalues, so ties need no care, in the value or in any derivative.
"""

import math
from functools import reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from numpyro_watson.geometry import MAX_UNROLLED_DIM
from numpyro_watson.inputs.arrays import concrete, float_arrays
from numpyro_watson.inputs.checks import require, spoil_unless
from numpyro_watson.inputs.promotion import usual_promotion

_SADDLE_STEPS = 8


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
# Up to p = 3 one vertex and width serve all gaps. These minimise the worst error over them.
_FIXED = {
    4: (1.34, 3.61, Hyperbola(12, 1.35, 2.15)),
    8: (2.37, 5.72, Hyperbola(24, 1.28, 2.45)),
}


class BinghamMoments(NamedTuple):
    """Of the law with density ∝ exp(−Σ dⱼ xⱼ²)."""

    log_integral: Array  # (...)
    mean: Array  # (..., p): E[xⱼ²]
    pairs: Array  # (..., p, p): E[xᵢ² xⱼ²], with a third of it on the diagonal

    @property
    def covariance(self) -> Array:
        """Of the squares xⱼ², (..., p, p)."""
        thrice = 1 + 2 * np.eye(self.mean.shape[-1], dtype=self.mean.dtype)
        return self.pairs * thrice - self.mean[..., :, None] * self.mean[..., None, :]


@usual_promotion
def log_bingham_normalizer(eigenvalues: ArrayLike) -> Array:
    """log ∫ exp(Σ λⱼ xⱼ²) dx over the unit sphere in R^p.

    It is a fixed quadrature rule, whose cost is linear in p. It is differentiable to any order,
    also at tied eigenvalues, and its gradient is E[xⱼ²].

    Args:
        eigenvalues: finite numbers in any order, of shape ``(..., p)`` with p ≥ 2.

    Returns:
        An array of shape ``(...)``.

    >>> print(f"{log_bingham_normalizer([0.0, 0.0, 0.0]):.4f}")  # log 4π
    2.5310
    """
    (values,) = float_arrays(eigenvalues=eigenvalues)
    if not values.ndim or values.shape[-1] < 2:
        raise ValueError(
            f"eigenvalues must have shape (..., p) with p at least 2, got {values.shape}"
        )
    require("eigenvalues", abs(concrete(values)) < math.inf, "must be finite")
    return log_integral(values)


@jax.jit
def log_integral(values: Array) -> Array:
    """`log_bingham_normalizer`, of an array that has been checked."""
    top, gaps = below_top(values)
    is_finite = jnp.all(jnp.isfinite(values), axis=-1)
    return spoil_unless(is_finite, top + bingham_moments(gaps).log_integral)


def below_top(values: Array) -> tuple[Array, Array]:
    """The largest of `values` (..., p), and each one's gap below it.

    A derivative goes to just one of tied largest values, whose own gap then stays exactly zero.
    That keeps the digits of the small variance of its coordinate.
    """
    is_top = jnp.arange(values.shape[-1]) == jnp.argmax(values, axis=-1)[..., None]
    top = jnp.sum(jnp.where(is_top, values, 0), axis=-1)
    return top, jnp.where(is_top, 0, top[..., None] - values)


@jax.jit
def bingham_moments(gaps: Array) -> BinghamMoments:
    """For `gaps` (..., p) whose least is zero. Under ``jit``, a field not used costs nothing."""
    log_total, shares, square = _path(gaps)
    weighted = square * shares[..., None, :]
    pairs = _imaginary_products(weighted, square)
    return BinghamMoments(log_total, jnp.sum(weighted.imag, axis=-1), pairs)


def off_diagonal_moments(gaps: Array, change: Array) -> tuple[Array, Array]:
    """The log-integral and E[x xᵀ] for the matrix change − diag(gaps), where `change` is zero.

    Only its derivatives matter. The integrand is then a determinant, and x xᵀ an inverse.
    """
    log_total, shares, square = _path(gaps)
    scale = jnp.moveaxis(square, -1, -2)
    inverse, log_determinant = _about_identity(-2 * scale[..., None] * change[..., None, :, :])
    shares *= jnp.exp(-log_determinant / 2)
    total = jnp.sum(shares.imag, axis=-1)
    moment = jnp.sum((inverse * (shares[..., None] * scale)[..., None, :]).imag, axis=-3)
    return log_total + jnp.log(total), moment / total[..., None, None]


@jax.custom_jvp
def _about_identity(zero: Array) -> tuple[Array, Array]:
    """The inverse and the log-determinant of I + `zero`, with all their derivatives."""
    identity = jnp.eye(zero.shape[-1], dtype=zero.dtype)
    return jnp.broadcast_to(identity, zero.shape), jnp.zeros_like(zero[..., 0, 0])


@_about_identity.defjvp
@usual_promotion
def _about_identity_jvp(primals: Any, tangents: Any) -> Any:
    inverse, log_determinant = _about_identity(*primals)
    step = jnp.matmul(inverse, tangents[0], precision="highest")
    slopes = -jnp.matmul(step, inverse, precision="highest"), jnp.trace(step, axis1=-2, axis2=-1)
    return (inverse, log_determinant), slopes


def _path(gaps: Array) -> tuple[Array, Array, Array]:
    """The log-integral (...), the nodes' shares (..., N) of it, and 1 / (2 (z + dⱼ)) (..., p, N).

    Along the path, the last stands for xⱼ². A mean is the imaginary part of a sum over the shares.
    """
    dim, complex_type = gaps.shape[-1], jnp.result_type(gaps, 1j)
    vertex: Any
    width: Any
    if dim <= MAX_UNROLLED_DIM:
        vertex, width, hyperbola = _FIXED[gaps.dtype.itemsize]
    else:
        vertex, width = _saddle(lax.stop_gradient(gaps))
        hyperbola = _THROUGH_SADDLE[gaps.dtype.itemsize]
    shift, weight = (width * part.astype(complex_type) for part in hyperbola.nodes())

    # Each z + dⱼ is taken relative to its value at the vertex, so that no gap is too large.
    inverse = 1 / (vertex + gaps)
    real, imag = (inverse[..., None] * part[..., None, :] for part in (shift.real, shift.imag))
    squared = (1 + real) ** 2 + imag**2
    if dim <= MAX_UNROLLED_DIM:
        terms = weight * np.exp(shift) * _by_roots(1 + real, imag, squared)
    else:
        terms = weight * jnp.exp(shift + _by_logarithms(real, imag))
    total = jnp.sum(terms.imag, axis=-1, keepdims=True)
    log_scale = vertex - jnp.sum(jnp.log((vertex + gaps) / math.pi), axis=-1, keepdims=True) / 2

    size = inverse[..., None] / (2 * squared)
    square = lax.complex(size * (1 + real), -size * imag)
    return (log_scale + jnp.log(2 * total))[..., 0], terms / total, square


def _saddle(gaps: Array) -> tuple[Array, Array]:
    """The z (..., 1) at which Σ 1 / (2 (z + dⱼ)) = 1, and twice the deviation of the peak there."""

    def sums(z: Array) -> list[Array]:
        return [jnp.sum((z + gaps) ** -n, axis=-1, keepdims=True) / 2 for n in (1, 2)]

    def newton(_: Array, z: Array) -> Array:  # on the sum's reciprocal, which is nearly linear
        total, curvature = sums(z)
        return z + total * (total - 1) / curvature

    z = lax.fori_loop(0, _SADDLE_STEPS, newton, jnp.full_like(gaps[..., :1], 0.5))
    return z, 2 * lax.rsqrt(sums(z)[1])


def _by_roots(real: Array, imag: Array, squared: Array) -> Array:
    """Π (real + i · imag)^(−1/2) over the coordinates, by real square roots, which vectorise."""
    modulus = jnp.sqrt(squared)
    twice = jnp.sqrt(2 * (modulus + real))
    roots = lax.complex(twice / (2 * modulus), -imag / (twice * modulus))
    return reduce(jnp.multiply, jnp.unstack(roots, axis=-2))


def _by_logarithms(real: Array, imag: Array) -> Array:
    """−½ Σ log(1 + real + i · imag), where a product of so many factors could overflow."""
    log_modulus = jnp.log1p(real * (2 + real) + imag**2) / 2
    angle = jnp.arctan2(imag, 1 + real)
    return -lax.complex(jnp.sum(log_modulus, axis=-2), jnp.sum(angle, axis=-2)) / 2


def _imaginary_products(a: Array, b: Array) -> Array:
    """Im Σ aᵢ bⱼ over the nodes, (..., p, p)."""
    if a.shape[-2] <= MAX_UNROLLED_DIM:
        return jnp.sum((a[..., :, None, :] * b[..., None, :, :]).imag, axis=-1)
    left, right = (jnp.concatenate(pair, axis=-1) for pair in ([a.real, a.imag], [b.imag, b.real]))
    return jnp.matmul(left, right.mT, precision="highest")
