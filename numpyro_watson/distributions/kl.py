"""Registers with NumPyro's ``kl_divergence`` each pair of laws that has a closed form."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpyro.distributions import kl_divergence

from numpyro_watson.distributions.angular_gaussian import (
    AngularGaussian,
    ComplexAngularGaussian,
    angular_kl,
    shift_and_factor,
)
from numpyro_watson.distributions.bingham import Bingham, bingham_kl, parameters_of
from numpyro_watson.distributions.bingham_density import Spectrum
from numpyro_watson.distributions.watson import ComplexWatson, ProjectiveUniform, Watson, watson_kl
from numpyro_watson.geometry import dot, log_sphere_area
from numpyro_watson.inputs.arrays import check_size, float_dtype
from numpyro_watson.inputs.checks import require_broadcastable
from numpyro_watson.tracing import usual_promotion

Angular = AngularGaussian | ComplexAngularGaussian
Law = Watson | ComplexWatson | Bingham | ProjectiveUniform | Angular
_LAWS = (Watson, Bingham, ProjectiveUniform)


@kl_divergence.register(ComplexWatson, ComplexWatson)
@kl_divergence.register(ComplexAngularGaussian, (ComplexAngularGaussian, ComplexWatson))
@kl_divergence.register((*_LAWS, AngularGaussian), _LAWS)
@kl_divergence.register((AngularGaussian, ProjectiveUniform), AngularGaussian)
@usual_promotion
def _kl_divergence(p: Law, q: Law) -> Array:
    if p.event_shape != q.event_shape:
        raise ValueError(f"the event shapes differ: {p.event_shape} and {q.event_shape}")
    dtype = float_dtype(*jax.tree.leaves((p, q)))
    shape = require_broadcastable(p=_batch_shape(p), q=_batch_shape(q))
    is_oval = isinstance(p, Bingham | Angular) or isinstance(q, Bingham | Angular)
    size = math.prod(shape) * (p.event_shape[0] ** 2 if is_oval else 1)
    check_size(f"divergences of shape {shape}", size, dtype, "pass smaller batches", (p, q))
    if isinstance(q, Angular):
        divergence = angular_kl(*_as_angular(p, dtype), *_as_angular(q, dtype))
    elif isinstance(p, Angular):
        divergence = -p.entropy() - _mean_log_density(p.second_moment, q)
    elif is_oval:
        divergence = bingham_kl(_as_bingham(p, dtype), _as_bingham(q, dtype))
    else:
        divergence = watson_kl(*_as_watson(p, dtype), *_as_watson(q, dtype))
    # Rounding can leave the difference of two equal terms just below zero.
    return jnp.where(divergence < 0, divergence - lax.stop_gradient(divergence), divergence)


def _mean_log_density(moment: Array, law: Law) -> Any:
    """Average a log-density that is linear in x xᴴ, given the `moment` E[x xᴴ]."""
    if isinstance(law, Bingham):
        return jnp.sum(law.matrix * moment, axis=(-2, -1)) - law.log_normalizer
    if isinstance(law, Watson | ComplexWatson):
        loc = jnp.asarray(law.loc)
        squared_cos = dot(loc.conj(), dot(moment, loc[..., None, :])).real
        return law.concentration * squared_cos - law.log_normalizer
    return -log_sphere_area(moment.shape[-1])


def _batch_shape(law: Law) -> tuple[int, ...]:
    """From the parameters, since `batch_shape` is stale once vmap has mapped over them."""
    shapes = [getattr(law, name).shape for name in law.arg_constraints]
    return law.infer_shapes(*shapes)[0] if shapes else ()


def _as_watson(law: Law, dtype: np.dtype) -> tuple[Array, Array]:
    if isinstance(law, Watson | ComplexWatson):
        return jnp.asarray(law.loc, dtype), jnp.asarray(law.concentration, np.finfo(dtype).dtype)
    return jnp.eye(1, law.event_shape[0], dtype=dtype)[0], jnp.zeros((), dtype)


def _as_angular(law: Law, dtype: np.dtype) -> tuple[int, Array]:
    if not isinstance(law, Angular):
        return 0, jnp.eye(law.event_shape[0], dtype=dtype)
    shift, factor = shift_and_factor(law)
    return shift, jnp.asarray(factor, dtype)


def _as_bingham(law: Law, dtype: np.dtype) -> Any:
    if isinstance(law, Bingham):
        return jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype), parameters_of(law))
    loc, kappa = _as_watson(law, dtype)
    return Spectrum(kappa[..., None], loc[..., None, :])
