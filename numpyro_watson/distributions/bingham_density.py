"""The Bingham log-density and moments, from the eigenvalues and axes of its matrix."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from numpyro_watson.geometry import MAX_SMALL_DIM, dot
from numpyro_watson.special.bingham import (
    BinghamMoments,
    below_top,
    bingham_moments,
    off_diagonal_moments,
)
from numpyro_watson.special.spectral import (
    by_jacobi,
    by_lapack,
    from_spectrum,
    in_basis,
    principal_axes,
)
from numpyro_watson.tracing import usual_promotion


class Spectrum(NamedTuple):
    """A symmetric matrix, as k ≤ p of its eigenvectors. Across them all, its eigenvalue is zero."""

    values: Array  # (..., k)
    axes: Array  # (..., k, p)

    @property
    def is_complete(self) -> bool:
        return self.axes.shape[-2] == self.axes.shape[-1]

    @property
    def all_values(self) -> Array:
        size, dim = self.axes.shape[-2:]
        zeros = jnp.zeros((*self.values.shape[:-1], dim - size), self.values.dtype)
        return jnp.concatenate([self.values, zeros], axis=-1)

    @property
    def gaps(self) -> Array:
        """Of all p eigenvalues, below the largest."""
        return below_top(self.all_values)[1]

    @property
    def moments(self) -> BinghamMoments:
        return bingham_moments(self.gaps)

    @property
    def basis(self) -> Array:
        """The axes, and then others to make up p."""
        if self.is_complete:
            return self.axes
        others = principal_axes(-from_spectrum(jnp.ones_like(self.axes[..., 0]), self.axes))[1]
        return jnp.concatenate([self.axes, others[..., : -self.axes.shape[-2], :]], axis=-2)

    def log_normalizer(self) -> Array:
        return below_top(self.all_values)[0] + self.moments.log_integral

    def log_density(self, x: Array) -> Array:
        """At unit vectors. Each term is a gap times a small square, so none cancels another."""
        # The sums are written as products. On CPU, jaxlib 0.10.2 fuses a sum with the product that
        # feeds it, and gets all but the first few thousand rows wrong (JAX's issue 39103).
        gaps, cos = self.gaps, dot(x[..., None, :], self.axes)
        fall = dot(gaps[..., : cos.shape[-1]], cos**2)
        if not self.is_complete:
            rest = x - dot(cos[..., None, :], self.axes.mT)
            fall += jnp.mean(gaps[..., cos.shape[-1] :], axis=-1) * dot(rest, rest)
        return -fall - self.moments.log_integral

    def _along_and_across(self) -> tuple[Array, Array]:
        """E[x xᵀ] is across · I, plus `along` (..., k) on each axis."""
        mean, size = self.moments.mean, self.axes.shape[-2]
        across = jnp.zeros_like(mean[..., :1]) if self.is_complete else mean[..., -1:]
        return mean[..., :size] - across, across

    def second_moment(self) -> Array:
        along, across = self._along_and_across()
        identity = jnp.eye(self.axes.shape[-1], dtype=along.dtype)
        return from_spectrum(along, self.axes) + across[..., None] * identity

    def variance(self) -> Array:
        along, across = self._along_and_across()
        return jnp.sum(along[..., None] * self.axes**2, axis=-2) + across

    def entropy(self) -> Array:
        law = self.moments
        return law.log_integral + jnp.sum(self.gaps * law.mean, axis=-1)


def spectrum_of(matrix: Array) -> Spectrum:
    return Spectrum(*principal_axes(matrix))


def quick_spectrum(matrix: Array) -> Spectrum:
    """The same up to the axes' signs, on which draws depend. It has no derivatives."""
    return Spectrum(*(by_jacobi if matrix.shape[-1] <= MAX_SMALL_DIM else by_lapack)(matrix))


# The Bingham law as a function of a symmetric matrix (..., p, p), with derivatives right at ties.
#
# Values come from the matrix's eigenvectors. Those have no derivative where eigenvalues are tied,
# as they are at zero and for every Watson law, although the law is smooth there. So the derivatives
# are given here by other formulas.


def log_density(matrix: Array, x: Array) -> Array:
    """At unit vectors (..., p). It has two derivatives; a third is NaN at a tie."""
    law = quick_spectrum(lax.stop_gradient(matrix))
    plainly = dot(x, dot(matrix, x[..., None, :])) - _log_normalizer_from(matrix, law)
    return _with_value(plainly, law.log_density(lax.stop_gradient(x)))


def log_normalizer(matrix: Array) -> Array:
    """It has the same derivatives as `log_density`."""
    return _log_normalizer_from(matrix, quick_spectrum(lax.stop_gradient(matrix)))


def _log_normalizer_from(matrix: Array, law: Spectrum) -> Array:
    """`law` is the matrix's spectrum, held fixed, so that it is computed only once."""
    return _log_normalizer(matrix, law.log_normalizer(), law.second_moment())


@jax.custom_jvp
def _with_value(smooth: Array, accurate: Array) -> Array:
    """Of two results that differ by rounding, the first gives the derivatives."""
    return accurate


_with_value.defjvp(lambda primals, tangents: (_with_value(*primals), tangents[0]))


@jax.custom_jvp
def _log_normalizer(matrix: Array, value: Array, slope: Array) -> Array:
    return value


@_log_normalizer.defjvp
@usual_promotion
def _log_normalizer_jvp(primals: Any, tangents: Any) -> Any:
    slope = _normalizer_slope(primals[0], primals[2])
    return _log_normalizer(*primals), jnp.sum(slope * tangents[0], axis=(-2, -1))


@jax.custom_jvp
def _normalizer_slope(matrix: Array, value: Array) -> Array:
    """`second_moment`, with one derivative only, which needs no matrix for each quadrature node."""
    return value


@_normalizer_slope.defjvp
@usual_promotion
def _normalizer_slope_jvp(primals: Any, tangents: Any) -> Any:
    # It is the covariance of x xᵀ with xᵀ dA x, in which only even powers survive.
    spectrum = Spectrum(*principal_axes(primals[0], at_ties=math.nan))
    law, change = spectrum.moments, in_basis(spectrum.axes, tangents[0])
    own = jnp.diagonal(change, axis1=-2, axis2=-1)[..., None, :]
    identity = jnp.eye(own.shape[-1], dtype=own.dtype)
    response = 2 * law.pairs * change * (1 - identity)
    response += dot(law.covariance, own)[..., None] * identity
    return _normalizer_slope(*primals), in_basis(spectrum.axes.mT, response)


def _with_derivatives_of(smooth: Callable[[Array], Array], quick: Callable[[Array], Array]) -> Any:
    """Of two formulas for one function, `quick` gives the value and `smooth` every derivative."""
    function = jax.custom_jvp(quick)
    function.defjvp(
        usual_promotion(lambda at, change: (function(*at), jax.jvp(smooth, at, change)[1]))
    )
    return function


def _in_fixed_basis(matrix: Array) -> tuple[Array, Array, Array, Array]:
    """The eigenvectors, held fixed; and in their basis −A, its log-normaliser and E[x xᵀ].

    The identity's multiple is taken out of A that keeps the mode's entry at zero, so that no large
    terms cancel.
    """
    spectrum = spectrum_of(lax.stop_gradient(matrix))
    identity = jnp.eye(matrix.shape[-1], dtype=matrix.dtype)
    change = in_basis(spectrum.axes, matrix - lax.stop_gradient(matrix))
    change -= change[..., :1, :1] * identity
    fall = spectrum.gaps[..., None] * identity - change
    return spectrum.axes, fall, *off_diagonal_moments(spectrum.gaps, change)


def _smooth_second_moment(matrix: Array) -> Array:
    axes, _, _, moment = _in_fixed_basis(matrix)
    return in_basis(axes.mT, moment)


def _smooth_total_entropy(matrix: Array) -> Array:
    _, fall, log_normalizer, moment = _in_fixed_basis(matrix)
    return jnp.sum(log_normalizer) + jnp.sum(fall * moment)


second_moment = _with_derivatives_of(
    _smooth_second_moment, lambda matrix: spectrum_of(matrix).second_moment()
)
_entropy_slope = _with_derivatives_of(
    jax.grad(_smooth_total_entropy), jax.grad(lambda matrix: spectrum_of(matrix).entropy().sum())
)


@jax.custom_jvp
def entropy(matrix: Array) -> Array:
    return spectrum_of(matrix).entropy()


@entropy.defjvp
@usual_promotion
def _entropy_jvp(primals: Any, tangents: Any) -> Any:
    return entropy(*primals), jnp.sum(_entropy_slope(*primals) * tangents[0], axis=(-2, -1))
