"""The Bingham log-density and moments, from the eigenvalues and axes of its matrix."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from numpyro_watson.geometry import MAX_SMALL_DIM, dot
from numpyro_watson.special.bingham import BinghamMoments, below_top, bingham_moments
from numpyro_watson.special.jacobi import by_jacobi
from numpyro_watson.special.spectral import by_lapack, from_spectrum, principal_axes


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
