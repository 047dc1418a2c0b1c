"""Moments of the direction x = y / |y| of a centred normal vector y, as integrals over a line.

The covariance of y is Σ = shift · I + F Fᴴ, where the factor F has shape (..., p, r) and the shift
is 0 or 1. If F is complex then so is y, and d is 2; otherwise d is 1. Since 1 / a and log a are
integrals of exp(−t a) over t, and a normal law's mean of exp(−t d |y|² / 2) is a determinant,

    E[x xᴴ] = (d / 2) ∫ Σ (I + t Σ)⁻¹ |I + t Σ|^(−d/2) dt,
    E log |y|² − E log |z|² = ∫ ((1 + t)^(−d p / 2) − |I + t Σ|^(−d/2)) dt / t,

where z is standard normal. In log t, both integrands are analytic near the real line and decay
exponentially, so the trapezoid rule converges geometrically.
"""

import math
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from numpyro_watson.geometry import adjoint, dot, num_parts_of, product, square
from numpyro_watson.special.spectral import from_spectrum, in_basis, principal_axes, singular_axes
from numpyro_watson.tracing import usual_promotion


class Moment(NamedTuple):
    """E[x xᴴ] = level · I + left · rightᴴ, in which form its diagonal needs no p × p matrix."""

    level: Array  # (...)
    left: Array  # (..., p, r)
    right: Array  # (..., p, r)

    @property
    def matrix(self) -> Array:
        identity = np.eye(self.left.shape[-2], dtype=self.level.dtype)
        return self.level[..., None, None] * identity + product(self.left, adjoint(self.right))

    @property
    def diagonal(self) -> Array:
        return self.level[..., None] + dot(self.left, self.right.conj()).real


def second_moment(factor: Array, shift: int) -> Moment:
    factor, level, _ = _standardised(factor, shift)
    t, weight = _nodes(factor)
    gram = product(adjoint(factor), factor)
    first = 1 + t * level[..., None]
    weight *= t * num_parts_of(factor) / 2 / first
    weight *= jnp.exp(_log_transform(factor, level, _eigen(gram)[0]))
    # By Woodbury's identity, Σ (I + t Σ)⁻¹ = (level · I + F (first · I + t Fᴴ F)⁻¹ Fᴴ) / first.
    inner = _mean_inverse(gram, first, jnp.broadcast_to(t, first.shape), weight)
    return Moment(level * jnp.sum(weight, axis=-1), product(factor, inner), factor)


def mean_log_length(factor: Array, shift: int) -> Array:
    """Return E log |y|² − E log |z|², of shape (...)."""
    factor, level, mean_variance = _standardised(factor, shift)
    (t, weight), dim = _nodes(factor), num_parts_of(factor) * factor.shape[-2]
    own = _log_transform(factor, level, _eigen(product(adjoint(factor), factor))[0])
    uniform = -dim / 2 * jnp.log1p(t)
    # The uniform law's transform is the smaller, so this form neither cancels nor overflows.
    difference = jnp.exp(own) * jnp.expm1(uniform - own)
    return jnp.log(mean_variance) + weight * jnp.sum(difference, axis=-1)


def _standardised(factor: Array, shift: int) -> tuple[Array, Array, Array]:
    """Return a factor with orthogonal columns and a shift, for Σ over its mean variance, and that.

    Mixing the columns by a constant unitary matrix changes neither Σ nor any derivative. It makes
    Fᴴ F diagonal, so that its small eigenvalues keep their digits.
    """
    factor = product(factor, adjoint(singular_axes(lax.stop_gradient(factor))[1]))
    mean_variance = shift + jnp.sum(square(factor), axis=(-2, -1)) / factor.shape[-2]
    return factor * lax.rsqrt(mean_variance)[..., None, None], shift / mean_variance, mean_variance


def _nodes(factor: Array) -> tuple[Any, Any]:
    """Return the values of t, and their spacing in log t, for a Σ whose mean variance is one.

    The rule's error is about exp(−π² / spacing). The integrands fall at least as fast as p t
    towards zero, and as 1 / √t towards infinity.
    """
    info = jnp.finfo(factor.dtype)
    digits = 1 - math.log(info.eps)
    spacing = math.pi**2 / (digits + 4)
    log_t = np.arange(-digits - math.log(factor.shape[-2]), 2 * digits, spacing)
    return np.exp(log_t).astype(info.dtype), spacing


def _log_transform(factor: Array, level: Array, values: Array) -> Array:
    """Return log |I + t Σ|^(−d/2) at each node, given the eigenvalues `values` of Fᴴ F."""
    t, others = _nodes(factor)[0], factor.shape[-2] - values.shape[-1]
    log_det = jnp.sum(jnp.log1p(t[:, None] * (level[..., None] + values)[..., None, :]), axis=-1)
    return -num_parts_of(factor) / 2 * (log_det + others * jnp.log1p(t * level[..., None]))


def _as_diagonal(matrix: Array) -> tuple[Array, Array]:
    identity = jnp.eye(matrix.shape[-1], dtype=matrix.dtype)
    return jnp.diagonal(matrix, 0, -2, -1).real, jnp.broadcast_to(identity, matrix.shape)


_eigen = partial(principal_axes, decompose=_as_diagonal)


def _resolvents(values: Array, first: Array, second: Array) -> Array:
    return 1 / (first[..., None] + second[..., None] * values[..., None, :])


def _mean_resolvent(values: Array, first: Array, second: Array, weight: Array) -> Array:
    return jnp.sum(weight[..., None] * _resolvents(values, first, second), axis=-2)


@jax.custom_jvp
def _mean_inverse(gram: Array, first: Array, second: Array, weight: Array) -> Array:
    """Return Σ weight · (first · I + second · gram)⁻¹ over the nodes, for a diagonal `gram`."""
    values, axes = _eigen(gram)
    return from_spectrum(_mean_resolvent(values, first, second, weight), axes)


@_mean_inverse.defjvp
@usual_promotion
def _mean_inverse_jvp(primals: Any, tangents: Any) -> Any:
    # Daleckii and Krein's formula. Unlike the eigenvectors' own derivatives, it holds at ties.
    gram, first, second, weight = primals
    values, axes = _eigen(gram, at_ties=np.nan)
    inverses = _resolvents(values, first, second)
    slopes = -product((inverses * second[..., None]).mT, inverses * weight[..., None])
    by_gram = in_basis(adjoint(axes), slopes * in_basis(axes, tangents[0]))
    by_nodes = jax.jvp(partial(_mean_resolvent, values), primals[1:], tangents[1:])[1]
    return _mean_inverse(*primals), by_gram + from_spectrum(by_nodes, axes)
