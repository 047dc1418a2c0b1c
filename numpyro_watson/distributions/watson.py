"""The Watson distribution, of real axes and of complex ones, and its uniform case."""

import math
from functools import partial
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from numpyro.distributions import Distribution, constraints
from numpyro.distributions.util import validate_sample

from numpyro_watson.distributions.arguments import (
    check_sample_shape,
    check_second_moment,
    check_value,
)
from numpyro_watson.distributions.constraints import (
    complex_projective,
    projective,
    refuse_mean_as_start,
)
from numpyro_watson.distributions.sampler import sample_watson
from numpyro_watson.geometry import (
    log_sphere_area,
    normalize,
    num_parts_of,
    renormalize,
    square,
    squared_cos_sin,
    unit_rows,
)
from numpyro_watson.inputs.arrays import (
    AnyArray,
    Reals,
    complex_array,
    concrete,
    float_dtype,
    number_array,
)
from numpyro_watson.inputs.checks import check_count, check_key, require, require_broadcastable
from numpyro_watson.special.kummer import log_density, log_ring_area, watson_moments
from numpyro_watson.tracing import is_traced, usual_promotion

_HALF_PRECISION = jnp.float16, jnp.bfloat16


@usual_promotion
class _WatsonLaw(Distribution):
    """What does not depend on whether the axis is real or complex."""

    reparametrized_params: ClassVar = ["loc", "concentration"]

    def __init__(self, axis: AnyArray, kappa: AnyArray, validate_args: bool | None) -> None:
        batch_shape, event_shape = self.infer_shapes(axis.shape, kappa.shape)
        # Equal ranks keep the two aligned when vmap or scan adds a leading dimension.
        with jax.ensure_compile_time_eval():
            self.loc = axis.reshape((1,) * (len(batch_shape) + 1 - axis.ndim) + axis.shape)
            self.concentration = kappa.reshape((1,) * (len(batch_shape) - kappa.ndim) + kappa.shape)
        super().__init__(batch_shape, event_shape, validate_args=validate_args)

    @staticmethod
    def infer_shapes(
        loc: tuple[int, ...], concentration: tuple[int, ...]
    ) -> tuple[tuple[int, ...], tuple[int, ...]]:
        """The batch and event shapes, given the shapes of the parameters."""
        if not loc or loc[-1] < 2:
            raise ValueError(f"loc must have shape (..., p) with p at least 2, got {loc}")
        shapes = {"loc without its last dimension": loc[:-1], "concentration": concentration}
        return require_broadcastable(**shapes), loc[-1:]

    def validate_args(self, strict: bool = True) -> None:
        """NumPyro's check of the parameters, with the cause in its message."""
        invalid = type(self).__name__ + " distribution got invalid {} parameter: it"
        loc, kappa = concrete(self.loc), concrete(self.concentration)
        unit, finite = self.support(loc), abs(kappa) < math.inf
        require(invalid.format("loc"), unit, "must be finite and of unit length")
        require(invalid.format("concentration"), finite, "must be finite")
        if strict and is_traced(loc, kappa):  # NumPyro then says that it cannot check them
            super().validate_args(strict)

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        """Exact draws at O(p) each, with pathwise derivatives in both parameters.

        Their shape is ``sample_shape + batch_shape + (p,)``.
        """
        shape = check_sample_shape(self, key, sample_shape, self.loc.dtype)
        return sample(check_key(key), self.loc, self.concentration, shape)

    @validate_sample
    def log_prob(self, value: ArrayLike) -> Array:
        """The log-density ``(...)`` at unit vectors ``(..., p)``, broadcast with the batch."""
        # Not `batch_shape`, which is stale once vmap has mapped over the parameters.
        batch, (dim,) = self.infer_shapes(self.loc.shape, self.concentration.shape)
        value = check_value(value, dim, batch, num_parts_of(self.loc))
        return log_prob(self.loc, self.concentration, value)

    @property
    def mean(self) -> Array:
        """Zero, since x and −x are equally likely. The axis is `loc`."""
        refuse_mean_as_start()
        return jnp.zeros(self.shape(), self.loc.dtype)

    @property
    def mode(self) -> Array:
        """A point of highest density: `loc`, or for a girdle one point of its great circle."""
        return jnp.broadcast_to(mode(self.loc, self.concentration), self.shape())

    @property
    def variance(self) -> Array:
        """The diagonal of `second_moment`, which is real."""
        return jnp.broadcast_to(variance(self.loc, self.concentration), self.shape())

    @property
    def second_moment(self) -> Array:
        """E[x xᴴ], of shape ``batch_shape + (p, p)``. It is also the covariance matrix."""
        shape = check_second_moment(self, self.loc.dtype)
        return jnp.broadcast_to(second_moment(self.loc, self.concentration), shape)

    @property
    def log_normalizer(self) -> Array:
        """log ∫ exp(κ cos²θ) dx, for the angle θ from the axis, of shape ``batch_shape``."""
        return jnp.broadcast_to(log_normalizer(self.loc, self.concentration), self.batch_shape)

    def entropy(self) -> Array:
        """The differential entropy, with respect to surface measure on the whole sphere."""
        return jnp.broadcast_to(entropy(self.loc, self.concentration), self.batch_shape)


@usual_promotion
class Watson(_WatsonLaw):
    """The Watson distribution of an axis, a unit vector x that means the same as −x.

    Its density with respect to surface measure on the whole sphere in R^p is

        f(x) = exp(κ (μ·x)²) / (area of the sphere · M(1/2, p/2, κ)).

    For κ > 0 the exponent is computed as −κ |x − (μ·x) μ|², and κ is taken out of log M
    analytically, so that float32 keeps its digits at large κ.

    Args:
        loc: the axis μ, of unit length and shape ``(..., p)`` with p ≥ 2.
        concentration: κ, of shape ``(...)``. Positive values gather the mass at ±μ (bipolar),
            negative ones around the great circle orthogonal to μ (girdle). Zero is uniform.
        validate_args: whether to check arguments and values; NumPyro's setting by default.

    >>> watson = Watson(jnp.array([0.0, 0.0, 1.0]), jnp.array([10.0, -10.0]))
    >>> watson.sample(jax.random.key(0), (5,)).shape
    (5, 2, 3)
    """

    arg_constraints: ClassVar = {"loc": projective, "concentration": constraints.real}
    support = projective

    def __init__(
        self, loc: ArrayLike, concentration: ArrayLike, *, validate_args: bool | None = None
    ) -> None:
        reals = Reals(loc=loc, concentration=concentration)
        given, (axis, kappa) = reals.arrays["loc"], reals.floats()
        if given.dtype in _HALF_PRECISION:  # once widened, its length would be judged harder
            self.infer_shapes(axis.shape, kappa.shape)
            with jax.ensure_compile_time_eval():
                axis = jnp.where(projective(given)[..., None], unit(axis), axis)
        super().__init__(axis, kappa, validate_args)


@usual_promotion
class ComplexWatson(_WatsonLaw):
    """The Watson distribution of a complex unit vector z, which means the same at any phase.

    Its density with respect to surface measure on the whole unit sphere in C^p is

        f(z) = exp(κ |μᴴz|²) / (2π^p / (p − 1)! · M(1, p, κ)).

    It is computed as :class:`Watson`'s is. As a latent site, its draws take any phase, which
    :func:`align_axes` removes.

    Args:
        loc: the axis μ, of unit length and shape ``(..., p)`` with p ≥ 2. Its phase is ignored.
        concentration: a real κ, of shape ``(...)``. Positive values gather the mass about μ, and
            negative ones about the vectors orthogonal to it.
        validate_args: whether to check arguments and values; NumPyro's setting by default.

    >>> law = ComplexWatson(jnp.array([0.6, 0.8j]), 1000.0)
    >>> z = law.sample(jax.random.key(0))
    >>> print(f"{abs(jnp.vdot(law.loc, z)):.1f} {abs(law.log_prob(z) - law.log_prob(1j * z)):.3f}")
    1.0 0.000
    """

    arg_constraints: ClassVar = {"loc": complex_projective, "concentration": constraints.real}
    support = complex_projective

    def __init__(
        self, loc: ArrayLike, concentration: ArrayLike, *, validate_args: bool | None = None
    ) -> None:
        axis = number_array("loc", loc)
        # This stand-in gives κ the precision of the axis, as Watson's has.
        like = np.zeros((), np.finfo(float_dtype(axis)).dtype)
        _, kappa = Reals(loc=like, concentration=concentration).floats()
        super().__init__(complex_array("loc", axis, kappa), kappa, validate_args)


@usual_promotion
class ProjectiveUniform(Distribution):
    """The uniform distribution of an axis in R^dim: the Watson distribution at κ = 0.

    Its density is one over the area of the whole sphere. Its event shape is ``(dim,)``, and its
    batch shape ``()``; use ``expand`` or a plate for a batch.

    >>> print(f"{ProjectiveUniform(3).entropy():.4f}")  # log 4π
    2.5310
    """

    arg_constraints: ClassVar[dict] = {}
    support = projective

    def __init__(self, dim: int, *, validate_args: bool | None = None) -> None:
        super().__init__((), (check_count("dim", dim, minimum=2),), validate_args=validate_args)

    @property
    def dim(self) -> int:
        return self.event_shape[0]

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        shape = check_sample_shape(self, key, sample_shape, float_dtype())
        return normalize(jax.random.normal(check_key(key), (*shape, self.dim)))

    @validate_sample
    def log_prob(self, value: ArrayLike) -> Array:
        x = check_value(value, self.dim)
        _, good = unit_rows(x)
        return jnp.where(good, -log_sphere_area(self.dim), jnp.nan).astype(x.dtype)

    @property
    def mean(self) -> Array:
        refuse_mean_as_start()
        return jnp.zeros(self.shape())

    @property
    def variance(self) -> Array:
        return jnp.ones(self.shape()) / self.dim

    @property
    def second_moment(self) -> Array:
        """E[x xᵀ], of shape ``(dim, dim)``."""
        check_second_moment(self, float_dtype())
        return jnp.eye(self.dim) / self.dim

    def entropy(self) -> Array:
        return jnp.full(self.batch_shape, log_sphere_area(self.dim), float)


# Removes the error in length that the support tolerates, which a large κ would magnify.
unit = jax.jit(renormalize)


@partial(jax.jit, static_argnums=3)
def sample(key: Array, loc: Array, kappa: Array, shape: tuple[int, ...]) -> Array:
    return sample_watson(key, renormalize(loc), kappa, shape)


@jax.jit
def log_prob(loc: Array, kappa: Array, value: Array) -> Array:
    dtype, num_parts = jnp.result_type(loc, value), num_parts_of(loc)
    t, s = squared_cos_sin(unit(value.astype(dtype)), unit(loc.astype(dtype)))
    return log_density(num_parts * loc.shape[-1], kappa.astype(t.dtype), t, s, num_parts)


@jax.jit
def log_normalizer(loc: Array, kappa: Array) -> Array:
    dim, num_parts = num_parts_of(loc) * loc.shape[-1], num_parts_of(loc)
    return watson_moments(dim, kappa, num_parts).log_integral + log_ring_area(dim, num_parts)


@jax.jit
def mode(loc: Array, kappa: Array) -> Array:
    loc = renormalize(loc)
    farthest = jax.nn.one_hot(jnp.argmin(jnp.abs(loc), axis=-1), loc.shape[-1], dtype=loc.dtype)
    across = renormalize(farthest - loc * jnp.sum(farthest * loc.conj(), axis=-1, keepdims=True))
    return jnp.where(kappa[..., None] < 0, across, loc)


@jax.jit
def variance(loc: Array, kappa: Array) -> Array:
    along, across = _principal_moments(loc.shape[-1], num_parts_of(loc), kappa[..., None])
    squares = square(unit(loc))
    return along * squares + across * (1 - squares)


@jax.jit
def second_moment(loc: Array, kappa: Array) -> Array:
    dim, loc = loc.shape[-1], unit(loc)
    along, across = _principal_moments(dim, num_parts_of(loc), kappa[..., None, None])
    outer = loc[..., :, None] * loc[..., None, :].conj()
    return along * outer + across * (jnp.eye(dim, dtype=loc.dtype) - outer)


@jax.jit
def entropy(loc: Array, kappa: Array) -> Array:
    num_parts = num_parts_of(loc)
    moments = watson_moments(num_parts * loc.shape[-1], kappa, num_parts)
    return -log_density(
        num_parts * loc.shape[-1], kappa, moments.mean, moments.complement, num_parts
    )


@jax.jit
def watson_kl(loc_p: Array, kappa_p: Array, loc_q: Array, kappa_q: Array) -> Array:
    """KL(p ‖ q). The log-density is linear in cos² and sin², so it suffices to average those."""
    dim, num_parts = loc_p.shape[-1], num_parts_of(loc_p)
    along, across = _principal_moments(dim, num_parts, kappa_p)
    t, s = squared_cos_sin(unit(loc_p), unit(loc_q))
    mean_t = along * t + across * s
    mean_s = (dim - 1) * across * t + (along + (dim - 2) * across) * s
    return -entropy(loc_p, kappa_p) - log_density(
        num_parts * dim, kappa_q, mean_t, mean_s, num_parts
    )


@partial(jax.jit, static_argnums=(0, 1))
def _principal_moments(dim: int, num_parts: int, kappa: Array) -> tuple[Array, Array]:
    """The mean square of the coordinate along the axis, and of each one across it."""
    moments = watson_moments(num_parts * dim, kappa, num_parts)
    return moments.mean, moments.complement / (dim - 1)
