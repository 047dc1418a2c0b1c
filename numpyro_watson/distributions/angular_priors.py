"""The default priors for an angular Gaussian's covariance and for its factor, real or complex.

Neither favours any direction, and both have tails so heavy that a tight law is barely shrunk.
`num_parts`, d in the formulas, is 2 for complex matrices and 1 for real ones.
"""

import math
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from numpyro.distributions import Distribution, biject_to, constraints
from numpyro.distributions.transforms import ParameterFreeTransform

from numpyro_watson.distributions.bingham_prior import log_stretch
from numpyro_watson.distributions.constraints import complex_matrix, complex_positive_definite
from numpyro_watson.geometry import adjoint, num_parts_of, product
from numpyro_watson.inputs.arrays import float_dtype
from numpyro_watson.special.spectral import from_spectrum, principal_axes
from numpyro_watson.tracing import usual_promotion

_LOG_VARIANCE_SCALE = 3.0  # as in BinghamPrior


@usual_promotion
class _MatrixPrior(Distribution):
    arg_constraints: ClassVar[dict] = {}
    pytree_aux_fields = ("num_parts",)

    def __init__(self, shape: tuple[int, int], num_parts: int) -> None:
        self.num_parts = num_parts
        super().__init__((), shape, validate_args=False)

    def _normal(self, key: Array, shape: tuple[int, ...]) -> Array:
        """Draw numbers whose real parts, and any imaginary parts, are standard normal."""
        dtype = float_dtype(1j) if self.num_parts == 2 else float_dtype()
        return math.sqrt(self.num_parts) * jax.random.normal(key, shape, dtype)


@usual_promotion
class CovariancePrior(_MatrixPrior):
    """The law of Σ = exp(S), for a normal Hermitian matrix S of shape (p, p).

    The density is with respect to volume in Σ's entries on and below the diagonal.
    """

    # The law ignores the size of its covariance, so the prior holds the mean log-variance near
    # zero.
    size_scale = 0.05

    @property
    def support(self) -> Any:
        return constraints.positive_definite if self.num_parts == 1 else complex_positive_definite

    @property
    def _size(self) -> int:
        """The number of free coordinates in S's traceless part."""
        dim = self.event_shape[0]
        return dim - 1 + self.num_parts * dim * (dim - 1) // 2

    @property
    def _deviations(self) -> tuple[float, float]:
        """Those of S's orthonormal coordinates: the traceless ones, and the one along I."""
        dim = self.event_shape[0]
        return _LOG_VARIANCE_SCALE * math.sqrt((dim - 1) / self._size), self.size_scale * math.sqrt(
            dim
        )

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        normal, (shape, size) = self._normal(key, self.shape(sample_shape)), self._deviations
        values, axes = principal_axes((normal + adjoint(normal)) / 2)
        mean = jnp.mean(values, axis=-1, keepdims=True)
        return from_spectrum(jnp.exp(shape * (values - mean) + size * mean), axes)

    def log_prob(self, value: ArrayLike) -> Array:
        s, (shape, size) = jnp.log(principal_axes(jnp.asarray(value))[0]), self._deviations
        dim, mean = s.shape[-1], jnp.mean(s, axis=-1)
        squares = jnp.sum((s - mean[..., None]) ** 2, axis=-1) / shape**2 + dim * (mean / size) ** 2
        volume = self._size * math.log(shape) + math.log(size)
        volume += (self._size + 1) / 2 * math.log(2 * math.pi)
        # The exponential stretches each pair's coordinates by the divided difference of exp, and an
        # orthonormal coordinate is √2 times an entry.
        num_entries = self._size + 1 - dim
        stretch = self.num_parts / 2 * jnp.sum(log_stretch(s), axis=(-2, -1))
        jacobian = (dim + num_entries) * mean + stretch - num_entries / 2 * math.log(2)
        return -squares / 2 - volume - jacobian


@usual_promotion
class FactorPrior(_MatrixPrior):
    """The matrix Cauchy law of F = Z Y⁻¹ / √p, for normal matrices Z (p, r) and Y (r, r).

    Its density is proportional to det(I + p Fᴴ F)^(−d (p + r) / 2). A concentration of the law with
    covariance I + F Fᴴ is then roughly one over a χ² variable, whatever p is.
    """

    @property
    def support(self) -> Any:
        return constraints.real_matrix if self.num_parts == 1 else complex_matrix

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        dim, rank = self.event_shape
        above, below = jnp.split(self._normal(key, (*sample_shape, dim + rank, rank)), [dim], -2)
        return product(above, jnp.linalg.inv(below)) / math.sqrt(dim)

    def log_prob(self, value: ArrayLike) -> Array:
        (dim, rank), factor, half = self.event_shape, jnp.asarray(value), self.num_parts / 2
        values = principal_axes(product(adjoint(factor), factor))[0]
        constant = half * dim * rank * math.log(dim / math.pi) + sum(
            math.lgamma(half * (dim + j)) - math.lgamma(half * j) for j in range(1, rank + 1)
        )
        return constant - half * (dim + rank) * jnp.sum(jnp.log1p(dim * values), axis=-1)


def lower_triangle(z: Array, num_parts: int) -> Array:
    """Map real matrices (..., p, p) to lower triangular ones with a positive diagonal.

    The diagonal holds logarithms. The entries above it are imaginary parts if `num_parts` is 2, and
    are otherwise unused.
    """
    identity = np.eye(z.shape[-1], dtype=z.dtype)
    below = jnp.tril(z if num_parts == 1 else z + 1j * z.mT, -1)
    return below + identity * jnp.exp(jnp.diagonal(z, 0, -2, -1))[..., None, :]


def triangle_coordinates(triangle: Array) -> Array:
    """The inverse of `lower_triangle`, with zeros for any entries that are unused."""
    below, diagonal = jnp.tril(triangle, -1), jnp.diagonal(triangle, 0, -2, -1).real
    z = below if num_parts_of(triangle) == 1 else below.real + below.imag.mT
    return z + np.eye(z.shape[-1], dtype=z.dtype) * jnp.log(diagonal)[..., None, :]


def log_cholesky_jacobian(z: Array, num_parts: int) -> Array:
    """Return log |d(L Lᴴ) / dz| for L = `lower_triangle(z)`, over the entries that are used."""
    dim = z.shape[-1]
    powers = (num_parts * np.arange(dim)[::-1] + 2).astype(z.dtype)
    return jnp.sum(powers * jnp.diagonal(z, 0, -2, -1), axis=-1) + dim * math.log(2)


@usual_promotion
class ComplexCholeskyTransform(ParameterFreeTransform):
    """Maps a real matrix to the complex covariance whose Cholesky factor it holds."""

    domain = constraints.real_matrix
    codomain = complex_positive_definite

    def __call__(self, x: Array) -> Array:
        triangle = lower_triangle(jnp.asarray(x), 2)
        return product(triangle, adjoint(triangle))

    def _inverse(self, y: Array) -> Array:
        return triangle_coordinates(jnp.linalg.cholesky(y))

    def log_abs_det_jacobian(self, x: Array, y: Array, intermediates: Any = None) -> Array:
        return log_cholesky_jacobian(jnp.asarray(x), 2)


biject_to.register(type(complex_positive_definite), lambda _: ComplexCholeskyTransform())
