"""The Watson distribution."""

import math
from functools import partial
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from numpyro.distributions import Distribution, constraints
from numpyro.distributions.util import validate_sample

from numpyro_watson.distributions.arguments import (
    check_sample_shape,
    check_second_moment,
    check_value,
)
from numpyro_watson.distributions.constraints import projective
from numpyro_watson.distributions.sampler import sample_watson
from numpyro_watson.distributions.transforms import refuse_mean_as_start
from numpyro_watson.geometry import renormalize, squared_cos_sin
from numpyro_watson.inputs.arrays import Reals
from numpyro_watson.inputs.checks import check_key, is_traced, require, require_broadcastable
from numpyro_watson.runtime.host import namespace, to_host
from numpyro_watson.runtime.programs import Work, compiled
from numpyro_watson.special.kummer import log_density, watson_moments

_HALF_PRECISION = jnp.float16, jnp.bfloat16


class Watson(Distribution):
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
    reparametrized_params: ClassVar = ["loc", "concentration"]
    support = projective

    def __init__(
        self, loc: ArrayLike, concentration: ArrayLike, *, validate_args: bool | None = None
    ) -> None:
        reals = Reals(loc=loc, concentration=concentration)
        given, (axis, kappa) = reals.arrays["loc"], reals.floats()
        batch_shape, event_shape = self.infer_shapes(axis.shape, kappa.shape)
        # Equal ranks keep the two aligned when vmap or scan adds a leading dimension.
        with jax.ensure_compile_time_eval():
            if given.dtype in _HALF_PRECISION:  # once widened, its length would be judged harder
                axis = jnp.where(projective(given)[..., None], _unit(axis), axis)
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
        invalid = "Watson distribution got invalid {} parameter: it"
        loc, kappa = to_host(self.loc), to_host(self.concentration)
        unit, finite = projective(loc), namespace(kappa).isfinite(kappa)
        require(invalid.format("loc"), unit, "must be finite and of unit length")
        require(invalid.format("concentration"), finite, "must be finite")
        if strict and is_traced(loc, kappa):  # NumPyro then says that it cannot check them
            super().validate_args(strict)

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        """Exact draws at O(p) each, with pathwise derivatives in both parameters.

        Their shape is ``sample_shape + batch_shape + (p,)``.
        """
        shape = check_sample_shape(self, key, sample_shape, self.loc.dtype)
        draw = compiled(_sample, Work(math.prod(shape), self.loc.shape[-1]), 3)
        return draw(check_key(key), self.loc, self.concentration, shape)

    @validate_sample
    def log_prob(self, value: ArrayLike) -> Array:
        """The log-density ``(...)`` at unit vectors ``(..., p)``, broadcast with the batch."""
        # Not `batch_shape`, which is stale once vmap has mapped over the parameters.
        batch, (dim,) = self.infer_shapes(self.loc.shape, self.concentration.shape)
        return _log_prob(self.loc, self.concentration, check_value(value, dim, batch))

    @property
    def mean(self) -> Array:
        """Zero, since x and −x are equally likely. The axis is `loc`."""
        refuse_mean_as_start()
        return jnp.zeros(self.shape(), self.loc.dtype)

    @property
    def mode(self) -> Array:
        """A point of highest density: `loc`, or for a girdle one point of its great circle."""
        return jnp.broadcast_to(_mode(self.loc, self.concentration), self.shape())

    @property
    def variance(self) -> Array:
        """The diagonal of `second_moment`."""
        along, across = _principal_moments(self.event_shape[0], self.concentration)
        squares = _unit(self.loc) ** 2
        variance = along[..., None] * squares + across[..., None] * (1 - squares)
        return jnp.broadcast_to(variance, self.shape())

    @property
    def second_moment(self) -> Array:
        """E[x xᵀ], of shape ``batch_shape + (p, p)``. It is also the covariance matrix."""
        (dim,), shape = self.event_shape, check_second_moment(self, self.loc.dtype)
        along, across = _principal_moments(dim, self.concentration[..., None, None])
        loc = _unit(self.loc)
        outer = loc[..., :, None] * loc[..., None, :]
        matrix = along * outer + across * (jnp.eye(dim, dtype=loc.dtype) - outer)
        return jnp.broadcast_to(matrix, shape)

    def entropy(self) -> Array:
        """The differential entropy, with respect to surface measure on the whole sphere."""
        entropy = _entropy(self.event_shape[0], self.concentration)
        return jnp.broadcast_to(entropy, self.batch_shape)


# Removes the error in length that the support tolerates, which a large κ would magnify.
_unit = jax.jit(renormalize)


def _sample(key: Array, loc: Array, kappa: Array, shape: tuple[int, ...]) -> Array:
    return sample_watson(key, renormalize(loc), kappa, shape)


@jax.jit
def _log_prob(loc: Array, kappa: Array, value: Array) -> Array:
    dtype = jnp.result_type(loc, value)
    t, s = squared_cos_sin(_unit(value.astype(dtype)), _unit(loc.astype(dtype)))
    return log_density(loc.shape[-1], kappa.astype(dtype), t, s)


@jax.jit
def _mode(loc: Array, kappa: Array) -> Array:
    loc = renormalize(loc)
    farthest = jax.nn.one_hot(jnp.argmin(jnp.abs(loc), axis=-1), loc.shape[-1], dtype=loc.dtype)
    across = renormalize(farthest - loc * jnp.sum(farthest * loc, axis=-1, keepdims=True))
    return jnp.where(kappa[..., None] < 0, across, loc)


@partial(jax.jit, static_argnums=0)
def _principal_moments(dim: int, kappa: Array) -> tuple[Array, Array]:
    """The mean square of the coordinate along the axis, and of each one across it."""
    moments = watson_moments(dim, kappa)
    return moments.mean, moments.complement / (dim - 1)


@partial(jax.jit, static_argnums=0)
def _entropy(dim: int, kappa: Array) -> Array:
    moments = watson_moments(dim, kappa)
    return -log_density(dim, kappa, moments.mean, moments.complement)


@jax.jit
def watson_kl(loc_p: Array, kappa_p: Array, loc_q: Array, kappa_q: Array) -> Array:
    """KL(p ‖ q). The log-density is linear in cos² and sin², so it suffices to average those."""
    dim = loc_p.shape[-1]
    along, across = _principal_moments(dim, kappa_p)
    t, s = squared_cos_sin(_unit(loc_p), _unit(loc_q))
    mean_t = along * t + across * s
    mean_s = (dim - 1) * across * t + (along + (dim - 2) * across) * s
    return -_entropy(dim, kappa_p) - log_density(dim, kappa_q, mean_t, mean_s)
