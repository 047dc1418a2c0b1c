"""The angular central Gaussian distribution, of real axes and of complex ones."""

import math
from functools import partial
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular
from jax.typing import ArrayLike
from numpyro.distributions import Distribution, constraints
from numpyro.distributions.util import lazy_property, validate_sample

from numpyro_watson.distributions.arguments import (
    check_sample_shape,
    check_second_moment,
    check_value,
)
from numpyro_watson.distributions.constraints import (
    complex_matrix,
    complex_positive_definite,
    complex_projective,
    is_hermitian,
    projective,
    refuse_mean_as_start,
)
from numpyro_watson.geometry import (
    adjoint,
    canonical_sign,
    dot,
    log_sphere_area,
    num_parts_of,
    product,
    qr,
    renormalize,
    square,
)
from numpyro_watson.inputs.arrays import Reals, complex_array, concrete
from numpyro_watson.inputs.checks import check_key, require
from numpyro_watson.special import angular
from numpyro_watson.special.spectral import singular_axes
from numpyro_watson.tracing import is_traced, usual_promotion

Shape = tuple[int, ...]


@usual_promotion
class _AngularLaw(Distribution):
    """What does not depend on whether the axis is real or complex.

    The one parameter is the covariance, or in the subclasses of `_OfFactor` the factor.
    """

    covariance: Any
    _shift: ClassVar[int] = 0  # the covariance is this times I, plus the square of `_factor`

    def _begin(self, given: ArrayLike, validate_args: bool | None) -> None:
        (name,) = self.arg_constraints
        is_real = self.support is projective
        value = Reals(**{name: given}).floats()[0] if is_real else complex_array(name, given)
        setattr(self, name, value)
        Distribution.__init__(self, *self.infer_shapes(value.shape), validate_args=validate_args)

    @staticmethod
    def infer_shapes(covariance: Shape) -> tuple[Shape, Shape]:
        """The batch and event shapes, given the shape of the parameter."""
        if len(covariance) < 2 or not covariance[-2] == covariance[-1] >= 2:
            raise ValueError(
                f"covariance must have shape (..., p, p) with p at least 2, got {covariance}"
            )
        return covariance[:-2], covariance[-1:]

    def validate_args(self, strict: bool = True) -> None:
        """NumPyro's check of the parameter, with the cause in its message."""
        (name,) = self.arg_constraints
        value = concrete(self._parameter)
        invalid = f"{type(self).__name__} distribution got invalid {name} parameter: it"
        require(invalid, abs(value) < math.inf, "must be finite")
        if is_traced(value):
            if strict:  # NumPyro then says that it cannot check it
                super().validate_args(strict)
        elif not self._shift:
            symmetry = "symmetric" if self.support is projective else "Hermitian"
            require(invalid, is_hermitian(value), f"must be {symmetry}")
            cause = "must be positive definite (if it fails only by rounding, use from_factor)"
            require(invalid, complex_positive_definite(value), cause)

    def sample(self, key: Array, sample_shape: Shape = ()) -> Array:
        """Exact draws ``sample_shape + batch_shape + (p,)``, with pathwise derivatives."""
        shape = check_sample_shape(self, key, sample_shape, self._parameter.dtype)
        return sample(self._shift, self._factor, check_key(key), shape)

    @validate_sample
    def log_prob(self, value: ArrayLike) -> Array:
        """The log-density ``(...)`` at unit vectors ``(..., p)``, broadcast with the batch."""
        # Not `batch_shape`, which is stale once vmap has mapped over the parameter.
        batch, (dim,) = self.infer_shapes(self._parameter.shape)
        value = check_value(value, dim, batch, 1 if self.support is projective else 2)
        return log_prob(self._shift, self._factor, value)

    @property
    def mean(self) -> Array:
        """Zero, since x and −x are equally likely."""
        refuse_mean_as_start()
        return jnp.zeros(self.shape(), self._parameter.dtype)

    @property
    def mode(self) -> Array:
        """A point of highest density: an eigenvector of Σ with the largest eigenvalue."""
        return mode(self._factor)

    @property
    def variance(self) -> Array:
        """The diagonal of `second_moment`, which is real."""
        return variance(self._shift, self._factor)

    @property
    def second_moment(self) -> Array:
        """E[x xᴴ], of shape ``batch_shape + (p, p)``. It has the eigenvectors of Σ."""
        check_second_moment(self, self._parameter.dtype)
        return second_moment(self._shift, self._factor)

    def entropy(self) -> Array:
        """The differential entropy, with respect to surface measure on the whole sphere."""
        return entropy(self._shift, self._factor)

    @property
    def _parameter(self) -> Array:
        return getattr(self, *self.arg_constraints)

    @property
    def _factor(self) -> Array:
        return _cholesky(self.covariance)


_cholesky = jax.jit(jnp.linalg.cholesky)


@usual_promotion
class _OfFactor(_AngularLaw):
    """What ``from_factor`` makes."""

    factor: Any
    reparametrized_params: ClassVar = ["factor"]
    _shift = 1

    def __init__(self, factor: ArrayLike, *, validate_args: bool | None = None) -> None:
        self._begin(factor, validate_args)

    @staticmethod
    def infer_shapes(factor: Shape) -> tuple[Shape, Shape]:
        """The batch and event shapes, given the shape of the parameter."""
        if len(factor) < 2 or factor[-2] < 2 or factor[-1] < 1:
            raise ValueError(f"factor must have shape (..., p, r), 2 ≤ p and 1 ≤ r, got {factor}")
        return factor[:-2], factor[-2:-1]

    @lazy_property
    @usual_promotion
    def covariance(self) -> Array:
        """Σ, of shape ``(..., p, p)``."""
        check_second_moment(self, self.factor.dtype)
        identity = np.eye(self.factor.shape[-2], dtype=self.factor.dtype)
        return identity + product(self.factor, adjoint(self.factor))

    @property
    def _factor(self) -> Array:
        return self.factor


@usual_promotion
class AngularGaussian(_AngularLaw):
    """The angular central Gaussian distribution: the direction of a centred normal vector.

    Its density with respect to surface measure on the whole sphere in R^p is

        f(x) = (xᵀ Σ⁻¹ x)^(−p/2) / (area of the sphere · det(Σ)^(1/2)).

    It can be oval, as :class:`Bingham` can, but its tails fall only as a power of the angle.
    Multiplying Σ by a number changes nothing.

    Args:
        covariance: Σ, symmetric and positive definite, of shape ``(..., p, p)`` with p ≥ 2.
        validate_args: whether to check arguments and values; NumPyro's setting by default.

    >>> law = AngularGaussian(jnp.diag(jnp.array([100.0, 4.0, 1.0])))
    >>> print(f"{law.variance[0]:.2f}", law.sample(jax.random.key(0), (5,)).shape)
    0.80 (5, 3)
    """

    arg_constraints: ClassVar = {"covariance": constraints.positive_definite}
    reparametrized_params: ClassVar = ["covariance"]
    support = projective

    def __init__(self, covariance: ArrayLike, *, validate_args: bool | None = None) -> None:
        self._begin(covariance, validate_args)

    @staticmethod
    def from_factor(factor: ArrayLike, *, validate_args: bool | None = None) -> "AngularGaussian":
        """The law with Σ = I + F Fᵀ, whose density and draws cost O(p r²), with no p × p matrix.

        Float32 keeps its digits in this form even if the law is tight. A tilted covariance matrix
        loses its smallest variances to rounding, once they are below 1e-6 of the largest.

        Args:
            factor: F, any real array ``(..., p, r)`` with p ≥ 2.
            validate_args: as for the class.

        >>> AngularGaussian.from_factor(jnp.ones((10_000, 2))).sample(jax.random.key(0)).shape
        (10000,)
        """
        return AngularGaussianOfFactor(factor, validate_args=validate_args)


@usual_promotion
class ComplexAngularGaussian(_AngularLaw):
    """The direction of a circular complex normal vector, which means the same at any phase.

    Its density with respect to surface measure on the whole unit sphere in C^p is

        f(z) = (zᴴ Σ⁻¹ z)^(−p) / (2π^p / (p − 1)! · det Σ).

    Args:
        covariance: Σ, Hermitian and positive definite, of shape ``(..., p, p)`` with p ≥ 2.
        validate_args: whether to check arguments and values; NumPyro's setting by default.

    >>> law = ComplexAngularGaussian(jnp.array([[2, 1j], [-1j, 2]]))
    >>> z = law.sample(jax.random.key(0))
    >>> print(f"{abs(law.log_prob(z) - law.log_prob(1j * z)):.3f}")
    0.000
    """

    arg_constraints: ClassVar = {"covariance": complex_positive_definite}
    reparametrized_params: ClassVar = ["covariance"]
    support = complex_projective

    def __init__(self, covariance: ArrayLike, *, validate_args: bool | None = None) -> None:
        self._begin(covariance, validate_args)

    @staticmethod
    def from_factor(
        factor: ArrayLike, *, validate_args: bool | None = None
    ) -> "ComplexAngularGaussian":
        """The law with Σ = I + F Fᴴ, as :meth:`AngularGaussian.from_factor` makes a real one."""
        return ComplexAngularGaussianOfFactor(factor, validate_args=validate_args)


class AngularGaussianOfFactor(_OfFactor, AngularGaussian):
    arg_constraints: ClassVar = {"factor": constraints.real_matrix}


class ComplexAngularGaussianOfFactor(_OfFactor, ComplexAngularGaussian):
    arg_constraints: ClassVar = {"factor": complex_matrix}


def shift_and_factor(law: _AngularLaw) -> tuple[int, Array]:
    """Return the law in the form that the formulas below take."""
    return law._shift, law._factor


# The formulas serve real and complex axes alike. The covariance is Σ = shift · I + F Fᴴ. With a
# shift of 0, the factor F is Σ's Cholesky factor. With a shift of 1, it is any array (..., p, r),
# and no p × p matrix is formed. `dim` is the number of real coordinates, p or 2p.

_compiled = partial(jax.jit, static_argnums=0)  # the shift comes first


def _dim(factor: Array) -> int:
    return num_parts_of(factor) * factor.shape[-2]


def _times(matrix: Array, vector: Array) -> Array:
    return dot(matrix, vector[..., None, :])


def _identity(size: int, like: Array) -> Array:
    return jnp.broadcast_to(jnp.eye(size, dtype=like.dtype), (*like.shape[:-2], size, size))


def inverse_of(triangle: Array) -> Array:
    """Invert lower triangular matrices (..., p, p), so that many vectors can share each inverse."""
    return solve_triangular(triangle, _identity(triangle.shape[-1], triangle), lower=True)


def _stacked_qr(factor: Array) -> tuple[Array, Array]:
    """Decompose F stacked on I. The triangle R has Rᴴ R = I + Fᴴ F, which is never formed."""
    return qr(jnp.concatenate([factor, _identity(factor.shape[-1], factor)], axis=-2))


@_compiled
def log_normalizer(shift: int, factor: Array) -> Array:
    triangle = _stacked_qr(factor)[1] if shift else factor
    log_root = jnp.sum(jnp.log(square(jnp.diagonal(triangle, 0, -2, -1))), axis=-1) / 2
    return log_sphere_area(_dim(factor)) + num_parts_of(factor) * log_root


@_compiled
def log_prob(shift: int, factor: Array, value: Array) -> Array:
    dtype = jnp.result_type(factor, value)
    factor, x = factor.astype(dtype), renormalize(value.astype(dtype))
    if shift:
        # xᴴ Σ⁻¹ x is the squared residual of a ridge regression of x on F. As a sum of squares it
        # keeps its digits near a tight law's axes, where 1 − xᴴ F (I + Fᴴ F)⁻¹ Fᴴ x would not.
        basis = _stacked_qr(factor)[0]
        on_factor, on_identity = jnp.split(basis, [x.shape[-1]], axis=-2)
        coordinates = _times(adjoint(on_factor), x)
        residuals = [x - _times(on_factor, coordinates), _times(on_identity, coordinates)]
    else:
        residuals = [_times(inverse_of(factor), x)]
    form: Any = sum(jnp.sum(square(part), axis=-1) for part in residuals)
    return -_dim(factor) / 2 * jnp.log(form) - log_normalizer(shift, factor)


@partial(jax.jit, static_argnums=(0, 3))
def sample(shift: int, factor: Array, key: Array, shape: tuple[int, ...]) -> Array:
    dim, rank = factor.shape[-2:]
    normal = jax.random.normal(key, (*shape, rank + shift * dim), factor.dtype)
    return renormalize(_times(factor, normal[..., :rank]) + (normal[..., rank:] if shift else 0))


@jax.jit
def mode(factor: Array) -> Array:
    return canonical_sign(singular_axes(factor.mT)[1][..., 0, :])


@_compiled
def second_moment(shift: int, factor: Array) -> Array:
    return angular.second_moment(factor, shift).matrix


@_compiled
def variance(shift: int, factor: Array) -> Array:
    return angular.second_moment(factor, shift).diagonal


@_compiled
def entropy(shift: int, factor: Array) -> Array:
    # For y = Σ^(1/2) z, the quadratic form xᴴ Σ⁻¹ x is |z|² / |y|².
    return log_normalizer(shift, factor) - _dim(factor) / 2 * angular.mean_log_length(factor, shift)


def _triangle(shift: int, factor: Array) -> Array:
    """Return a lower triangular factor of Σ, whose diagonal may have either sign."""
    return adjoint(_stacked_qr(adjoint(factor))[1]) if shift else factor


@partial(jax.jit, static_argnums=(0, 2))
def angular_kl(shift: int, factor: Array, other_shift: int, other: Array) -> Array:
    """Return KL(first ‖ second), by the linear map that makes the second law uniform."""
    whitening = inverse_of(_triangle(other_shift, other))
    relative = product(whitening, _triangle(shift, factor))
    return log_sphere_area(_dim(factor)) - entropy(0, relative)
