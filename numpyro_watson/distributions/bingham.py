"""The Bingham distribution."""

import math
from functools import partial
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike
from numpyro.distributions import Distribution, constraints
from numpyro.distributions.util import lazy_property, validate_sample

from numpyro_watson.distributions import bingham_density
from numpyro_watson.distributions.arguments import (
    check_sample_shape,
    check_second_moment,
    check_value,
)
from numpyro_watson.distributions.bingham_density import Spectrum, spectrum_of
from numpyro_watson.distributions.bingham_sampler import sample_along_axes, velocity
from numpyro_watson.distributions.constraints import (
    are_orthonormal,
    orthonormal,
    projective,
    refuse_mean_as_start,
)
from numpyro_watson.geometry import canonical_sign, dot, orthonormalize, renormalize
from numpyro_watson.inputs.arrays import Reals, concrete
from numpyro_watson.inputs.checks import check_key, require, require_broadcastable, spoil_unless
from numpyro_watson.special.spectral import from_spectrum
from numpyro_watson.tracing import is_traced, usual_promotion

Shape = tuple[int, ...]
_MAX_OVERLAP = 0.02  # the error in a product of two axes that `orthonormalize` still removes
_INVALID = "Bingham distribution got invalid {} parameter: it"


@usual_promotion
class Bingham(Distribution):
    """The Bingham distribution of an axis. It can be oval, where the Watson distribution is round.

    Its density with respect to surface measure on the whole sphere in R^p is

        f(x) = exp(xᵀ A x) / ∫ exp(yᵀ A y) dy.

    A = κ μ μᵀ gives Watson(μ, κ). Adding a multiple of the identity to A changes nothing. The mode
    is the eigenvector with the largest eigenvalue.

    Args:
        matrix: any real array ``(..., p, p)`` with p ≥ 2. A is its symmetric part.
        validate_args: whether to check arguments and values; NumPyro's setting by default.

    >>> bingham = Bingham(jnp.diag(jnp.array([0.0, -10.0, -40.0])))
    >>> bingham.sample(jax.random.key(0), (5,)).shape
    (5, 3)
    """

    arg_constraints: ClassVar = {"matrix": constraints.real_matrix}
    reparametrized_params: ClassVar = ["matrix"]
    support = projective

    def __init__(self, matrix: ArrayLike, *, validate_args: bool | None = None) -> None:
        (self.matrix,) = Reals(matrix=matrix).floats()
        super().__init__(*self._shapes(), validate_args=validate_args)

    @staticmethod
    def from_axes(
        axes: ArrayLike, concentration: ArrayLike, *, validate_args: bool | None = None
    ) -> "Bingham":
        """The law with density ∝ exp(Σ concentrationⱼ (axisⱼ·x)²).

        It holds `axes` and `concentration` as given, so float32 keeps its digits at large ones.

        Args:
            axes: k ≤ p orthonormal rows, of shape ``(..., k, p)``. Any direction across them all
                has a concentration of zero.
            concentration: one value for each, of shape ``(..., k)``.
            validate_args: as for the class.

        >>> print(Bingham.from_axes(jnp.eye(3)[1:], [-10.0, -40.0]).variance.round(2))
        [0.93 0.05 0.01]
        """
        return BinghamAboutAxes(axes, concentration, validate_args=validate_args)

    @staticmethod
    def infer_shapes(matrix: Shape) -> tuple[Shape, Shape]:
        """The batch and event shapes, given the shape of the parameter."""
        if len(matrix) < 2 or matrix[-1] != matrix[-2] or matrix[-1] < 2:
            raise ValueError(f"matrix must have shape (..., p, p) with p at least 2, got {matrix}")
        return matrix[:-2], matrix[-1:]

    def validate_args(self, strict: bool = True) -> None:
        """NumPyro's check of the parameters, with the cause in its message."""
        for name in self.arg_constraints:
            value = concrete(getattr(self, name))
            require(_INVALID.format(name), abs(value) < math.inf, "must be finite")
        if strict and is_traced(self):  # NumPyro then says that it cannot check them
            super().validate_args(strict)

    def sample(self, key: Array, sample_shape: Shape = ()) -> Array:
        """Exact draws, of shape ``sample_shape + batch_shape + (p,)``.

        They have pathwise derivatives, which are right also where eigenvalues are tied.
        """
        shape = check_sample_shape(self, key, sample_shape, self._dtype)
        return _sample(check_key(key), self._parameters, shape)

    @validate_sample
    def log_prob(self, value: ArrayLike) -> Array:
        """The log-density ``(...)`` at unit vectors ``(..., p)``, broadcast with the batch."""
        batch, (dim,) = self._shapes()  # `batch_shape` is stale once vmap has mapped over them
        return _log_prob(self._parameters, check_value(value, dim, batch))

    @property
    def mean(self) -> Array:
        """Zero, since x and −x are equally likely."""
        refuse_mean_as_start()
        return jnp.zeros(self.shape(), self._dtype)

    @property
    def mode(self) -> Array:
        """A point of highest density: an eigenvector of A with the largest eigenvalue."""
        return jnp.broadcast_to(_mode(self._parameters), self.shape())

    @property
    def variance(self) -> Array:
        """The diagonal of `second_moment`."""
        return jnp.broadcast_to(_variance(self._parameters), self.shape())

    @property
    def second_moment(self) -> Array:
        """E[x xᵀ], of shape ``batch_shape + (p, p)``. It is also the covariance matrix."""
        shape = check_second_moment(self, self._dtype)
        return jnp.broadcast_to(_second_moment(self._parameters), shape)

    @property
    def log_normalizer(self) -> Array:
        """log ∫ exp(xᵀ A x) dx over the sphere, of shape ``batch_shape``.

        Its first two derivatives in A are right also where eigenvalues are tied. So
        log E[exp(xᵀ B x)] is that of ``Bingham(A + B)`` less that of ``Bingham(A)``, at any B.
        """
        return jnp.broadcast_to(_log_normalizer(self._parameters), self.batch_shape)

    def entropy(self) -> Array:
        """The differential entropy, with respect to surface measure on the whole sphere."""
        return jnp.broadcast_to(_entropy(self._parameters), self.batch_shape)

    @property
    def _parameters(self) -> Any:
        """The law in the form that was given: its matrix, or its values and axes."""
        return self.matrix

    @property
    def _dtype(self) -> np.dtype:
        return jax.tree.leaves(self._parameters)[0].dtype

    def _shapes(self) -> tuple[Shape, Shape]:
        return self.infer_shapes(*(getattr(self, name).shape for name in self.arg_constraints))


@usual_promotion
class BinghamAboutAxes(Bingham):
    """What :meth:`Bingham.from_axes` makes."""

    arg_constraints: ClassVar = {"axes": orthonormal, "concentration": constraints.real_vector}
    reparametrized_params: ClassVar = ["axes", "concentration"]

    def __init__(
        self, axes: ArrayLike, concentration: ArrayLike, *, validate_args: bool | None = None
    ) -> None:
        rows, values = Reals(axes=axes, concentration=concentration).floats()
        batch_shape, event_shape = self.infer_shapes(rows.shape, values.shape)
        # Equal ranks keep the two aligned when vmap or scan adds a leading dimension.
        with jax.ensure_compile_time_eval():
            self.axes = rows.reshape((1,) * (len(batch_shape) + 2 - rows.ndim) + rows.shape)
            self.concentration = values[(None,) * (len(batch_shape) + 1 - values.ndim)]
        Distribution.__init__(self, batch_shape, event_shape, validate_args=validate_args)

    @staticmethod
    def infer_shapes(axes: Shape, concentration: Shape) -> tuple[Shape, Shape]:  # type: ignore[override]
        """The batch and event shapes, given the shapes of the parameters."""
        if len(axes) < 2 or axes[-1] < 2 or not 1 <= axes[-2] <= axes[-1]:
            raise ValueError(f"axes must have shape (..., k, p), 1 ≤ k ≤ p and 2 ≤ p, got {axes}")
        if concentration[-1:] != axes[-2:-1]:
            raise ValueError(
                f"concentration must have shape (..., {axes[-2]}), one value for each of the axes, "
                f"got {concentration}"
            )
        shapes = {"the batch of axes": axes[:-2], "that of concentration": concentration[:-1]}
        return require_broadcastable(**shapes), axes[-1:]

    def validate_args(self, strict: bool = True) -> None:
        """NumPyro's check of the parameters, with the cause in its message."""
        super().validate_args(strict)
        holds = are_orthonormal(concrete(self.axes))
        require(_INVALID.format("axes"), holds, "must have orthonormal rows")

    @lazy_property
    @usual_promotion
    def matrix(self) -> Array:
        """A, of shape ``(..., p, p)``."""
        return _matrix(self._parameters)

    @property
    def _parameters(self) -> Any:
        fields: Any = self.concentration, self.axes
        return Spectrum(*fields)


def parameters_of(law: Bingham) -> Array | Spectrum:
    return law._parameters


# The functions below take either form of the parameters: a matrix, or a `Spectrum`.


def spectrum(parameters: Array | Spectrum) -> Spectrum:
    """With the errors that validation tolerates removed, since a large value would magnify them.

    Axes that are too far from orthonormal for that, as traced ones can be, give NaN.
    """
    if isinstance(parameters, Spectrum):
        values, axes = parameters
        holds = jnp.asarray(are_orthonormal(axes, _MAX_OVERLAP))[..., None]
        axes = spoil_unless(holds[..., None], orthonormalize(axes))
        return Spectrum(spoil_unless(holds, values), axes)
    return spectrum_of(_symmetric(parameters))


def _symmetric(matrix: Array) -> Array:
    return matrix / 2 + matrix.mT / 2


def _matrix(parameters: Array | Spectrum) -> Array:
    if isinstance(parameters, Spectrum):
        return from_spectrum(*spectrum(parameters))
    return _symmetric(parameters)


@partial(jax.custom_jvp, nondiff_argnums=(2,))
def _draw(key: Array, parameters: Array | Spectrum, shape: Shape) -> Array:
    law = spectrum(parameters)
    return dot(sample_along_axes(key, -law.gaps, shape)[..., None, :], law.basis.mT)


@_draw.defjvp
@usual_promotion
def _draw_jvp(shape: Shape, primals: Any, tangents: Any) -> tuple[Array, Array]:
    x, law = _draw(*primals, shape), spectrum(primals[1])
    change = jax.jvp(_matrix, primals[1:], tangents[1:])[1]
    return x, velocity(law, change, x)


_sample = jax.jit(_draw, static_argnums=2)


@jax.jit
def _log_prob(parameters: Array | Spectrum, value: Array) -> Array:
    dtype = jnp.result_type(value, *jax.tree.leaves(parameters))
    parameters, value = jax.tree.map(lambda leaf: leaf.astype(dtype), (parameters, value))
    if isinstance(parameters, Spectrum):
        return spectrum(parameters).log_density(renormalize(value))
    return bingham_density.log_density(_symmetric(parameters), renormalize(value))


@jax.jit
def _log_normalizer(parameters: Array | Spectrum) -> Array:
    if isinstance(parameters, Spectrum):
        return spectrum(parameters).log_normalizer()
    return bingham_density.log_normalizer(_symmetric(parameters))


@jax.jit
def _mode(parameters: Array | Spectrum) -> Array:
    law = spectrum(parameters)
    is_highest = jax.nn.one_hot(jnp.argmin(law.gaps, axis=-1), law.gaps.shape[-1], dtype=bool)
    return canonical_sign(jnp.sum(jnp.where(is_highest[..., None], law.basis, 0), axis=-2))


@jax.jit
def _second_moment(parameters: Array | Spectrum) -> Array:
    if isinstance(parameters, Spectrum):
        return spectrum(parameters).second_moment()
    return bingham_density.second_moment(_symmetric(parameters))


@jax.jit
def _variance(parameters: Array | Spectrum) -> Array:
    if isinstance(parameters, Spectrum):
        return spectrum(parameters).variance()
    return jnp.diagonal(_second_moment(parameters), axis1=-2, axis2=-1)


@jax.jit
def _entropy(parameters: Array | Spectrum) -> Array:
    if isinstance(parameters, Spectrum):
        return spectrum(parameters).entropy()
    return bingham_density.entropy(_symmetric(parameters))


@jax.jit
def bingham_kl(first: Array | Spectrum, second: Array | Spectrum) -> Array:
    """KL(first ‖ second). The log-density is linear in x xᵀ, so it suffices to average that."""
    # E[x xᵀ] is a weighted mean of its eigenvectors' outer products, in which no term cancels.
    law = spectrum(lax.stop_gradient(first))
    other = (
        Spectrum(second.values[..., None, :], second.axes[..., None, :, :])
        if isinstance(second, Spectrum)
        else second[..., None, :, :]
    )
    cross = jnp.sum(law.moments.mean * _log_prob(other, law.basis), axis=-1)
    # That holds `first` fixed. This term is zero, and has the rest of the derivative.
    moment = _second_moment(first)
    matrix = from_spectrum(*spectrum(second)) if isinstance(second, Spectrum) else second
    cross += jnp.sum((moment - lax.stop_gradient(moment)) * matrix, axis=(-2, -1))
    return -_entropy(first) - cross
