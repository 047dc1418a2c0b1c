"""The Bingham normaliser and its moments, as sums along the path of `bingham_path`."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from numpyro_watson.geometry import MAX_SMALL_DIM, MAX_UNROLLED_DIM, contract, fold, product
from numpyro_watson.inputs.arrays import concrete, float_arrays
from numpyro_watson.inputs.checks import require, spoil_unless
from numpyro_watson.special.batching import in_turn
from numpyro_watson.special.bingham_path import Parts, add_up, path_of
from numpyro_watson.tracing import usual_promotion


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
    return _with_known_slope(gaps)


def _moments(gaps: Array) -> BinghamMoments:
    log_total, shares, squares = path_of(gaps)
    weighted = squares.times(shares)
    if gaps.shape[-1] <= MAX_SMALL_DIM:
        products = squares.times(Parts(*(part[:, None] for part in weighted)))
        pairs = jnp.moveaxis(add_up(products.imag, 2), (0, 1), (-2, -1))
    else:
        left, right = jnp.hstack(weighted), jnp.hstack(squares[::-1])
        pairs = contract("in...,jn...->...ij", left, right)
    return BinghamMoments(log_total, jnp.moveaxis(add_up(weighted.imag, 1), 0, -1), pairs)


_with_known_slope = jax.custom_jvp(_moments)


@_with_known_slope.defjvp
@usual_promotion
def _with_known_slope_jvp(primals: Any, tangents: Any) -> Any:
    # The log-integral's slope is the mean, which the same nodes give for much less than autodiff.
    law, change = jax.jvp(_moments, primals, tangents)
    return law, change._replace(log_integral=-fold(jnp.add, law.mean * tangents[0])[..., 0])


def off_diagonal_moments(gaps: Array, change: Array) -> tuple[Array, Array]:
    """The log-integral and E[x xᵀ] for the matrix change − diag(gaps), where `change` is zero.

    Only its derivatives matter. The integrand is then a determinant, and x xᵀ an inverse.
    """
    log_total, *parts = path_of(gaps)
    shares = jnp.moveaxis(lax.complex(*parts[0]), 0, -1)
    scale = jnp.moveaxis(lax.complex(*parts[1]), (0, 1), (-1, -2))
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
    step = product(inverse, tangents[0])
    slopes = (
        -product(step, inverse),
        jnp.trace(step, axis1=-2, axis2=-1),
    )
    return (inverse, log_determinant), slopes


# By the bytes of a float. The start is within a third of the answer, in the Fisher metric.
_NEWTON_STEPS = {4: 3, 8: 4}


@jax.custom_jvp
def invert_moments(spreads: Array) -> Array:
    """The gaps (..., p), the first of them zero, at which E[xⱼ²] = `spreads`.

    The spreads are positive and in falling order. The first is taken as one less the others.
    """
    dim = spreads.shape[-1]
    # A tight law is normal across its axis. A diffuse one needs (p + 2) / p times those gaps.
    inverse = 0.5 / spreads
    start = (inverse - inverse[..., :1]) * (1 + 2 * spreads * (dim * spreads).clip(max=1))

    def newton(_: Array, gaps: Array) -> Array:  # on 1 / E[xⱼ²], which is nearly linear in the gap
        law = bingham_moments(gaps)
        return jnp.maximum(gaps + _step(law, law.mean / spreads - 1), 0)

    return lax.fori_loop(0, _NEWTON_STEPS[spreads.dtype.itemsize], newton, start)


@invert_moments.defjvp
@usual_promotion
def _invert_moments_jvp(primals: Any, tangents: Any) -> Any:
    gaps = invert_moments(*primals)
    law = bingham_moments(gaps)
    return gaps, _step(law, -tangents[0] / law.mean, solve=jnp.linalg.solve)


def _solve_in_turn(matrix: Array, columns: Array) -> Array:
    both = jnp.concatenate([matrix, columns], axis=-1)
    return in_turn(lambda both: jnp.linalg.solve(both[..., :-1], both[..., -1:]), both)


def _step(law: BinghamMoments, fall: Array, solve: Any = _solve_in_turn) -> Array:
    """The change in the gaps that lowers each mean but the first by the fraction `fall`."""
    mean, fall = law.mean[..., 1:], fall[..., 1:]
    matrix = law.covariance[..., 1:, 1:] / mean[..., :, None] / mean[..., None, :]
    if law.mean.shape[-1] > MAX_UNROLLED_DIM:
        scaled = solve(matrix, fall[..., None])[..., 0]
    elif law.mean.shape[-1] == 2:
        scaled = fall / matrix[..., 0]
    else:  # Cramer's rule, since LAPACK is slow on many tiny systems
        own, cross = jnp.diagonal(matrix, axis1=-2, axis2=-1), matrix[..., 0, 1:]
        scaled = (own * fall[..., ::-1])[..., ::-1] - cross * fall[..., ::-1]
        scaled /= own[..., :1] * own[..., 1:] - cross**2
    return jnp.concatenate([jnp.zeros_like(mean[..., :1]), scaled / mean], axis=-1)
