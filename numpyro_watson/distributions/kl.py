"""Registers with NumPyro's ``kl_divergence`` every pair of real laws, and two complex ones."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpyro.distributions import kl_divergence

from numpyro_watson.distributions.bingham import Bingham, bingham_kl, parameters_of
from numpyro_watson.distributions.bingham_density import Spectrum
from numpyro_watson.distributions.uniform import ProjectiveUniform
from numpyro_watson.distributions.watson import ComplexWatson, Watson
from numpyro_watson.distributions.watson_formulas import watson_kl
from numpyro_watson.inputs.arrays import check_size, float_dtype
from numpyro_watson.inputs.checks import require_broadcastable
from numpyro_watson.inputs.promotion import usual_promotion

Law = Watson | ComplexWatson | Bingham | ProjectiveUniform
_LAWS = (Watson, Bingham, ProjectiveUniform)


@kl_divergence.register(ComplexWatson, ComplexWatson)
@kl_divergence.register(_LAWS, _LAWS)
@usual_promotion
def _kl_divergence(p: Law, q: Law) -> Array:
    if p.event_shape != q.event_shape:
        raise ValueError(f"the event shapes differ: {p.event_shape} and {q.event_shape}")
    dtype = float_dtype(*jax.tree.leaves((p, q)))
    shape = require_broadcastable(p=_batch_shape(p), q=_batch_shape(q))
    is_oval = isinstance(p, Bingham) or isinstance(q, Bingham)
    size = math.prod(shape) * (p.event_shape[0] ** 2 if is_oval else 1)
    check_size(f"divergences of shape {shape}", size, dtype, "pass smaller batches", (p, q))
    if is_oval:
        divergence = bingham_kl(_as_bingham(p, dtype), _as_bingham(q, dtype))
    else:
        divergence = watson_kl(*_as_watson(p, dtype), *_as_watson(q, dtype))
    # Rounding can leave the difference of two equal terms just below zero.
    return jnp.where(divergence < 0, divergence - lax.stop_gradient(divergence), divergence)


def _batch_shape(law: Law) -> tuple[int, ...]:
    """From the parameters, since `batch_shape` is stale once vmap has mapped over them."""
    shapes = [getattr(law, name).shape for name in law.arg_constraints]
    return law.infer_shapes(*shapes)[0] if shapes else ()


def _as_watson(law: Law, dtype: np.dtype) -> tuple[Array, Array]:
    if isinstance(law, Watson | ComplexWatson):
        return jnp.asarray(law.loc, dtype), jnp.asarray(law.concentration, np.finfo(dtype).dtype)
    return jnp.eye(1, law.event_shape[0], dtype=dtype)[0], jnp.zeros((), dtype)


def _as_bingham(law: Law, dtype: np.dtype) -> Any:
    if isinstance(law, Bingham):
        return jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype), parameters_of(law))
    loc, kappa = _as_watson(law, dtype)
    return Spectrum(kappa[..., None], loc[..., None, :])
