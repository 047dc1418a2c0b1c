"""Registers both laws with ``numpyro.distributions.kl_divergence``."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpyro.distributions import kl_divergence

from numpyro_watson.distributions.uniform import ProjectiveUniform
from numpyro_watson.distributions.watson import Watson, watson_kl
from numpyro_watson.inputs.arrays import float_dtype
from numpyro_watson.inputs.checks import require_broadcastable
from numpyro_watson.inputs.memory import require_memory

_LAWS = (Watson, ProjectiveUniform)


@kl_divergence.register(_LAWS, _LAWS)
def _kl_divergence(p: Watson | ProjectiveUniform, q: Watson | ProjectiveUniform) -> Array:
    if p.event_shape != q.event_shape:
        raise ValueError(f"the event shapes differ: {p.event_shape} and {q.event_shape}")
    dtype = float_dtype(*(law.loc for law in (p, q) if isinstance(law, Watson)))
    first, second = _parameters(p, dtype), _parameters(q, dtype)
    batches = [Watson.infer_shapes(loc.shape, kappa.shape)[0] for loc, kappa in (first, second)]
    shape = require_broadcastable(p=batches[0], q=batches[1])
    require_memory(f"divergences of shape {shape}", math.prod(shape), dtype, "pass smaller batches")
    divergence = watson_kl(*first, *second)
    # Rounding can leave the difference of two equal terms just below zero.
    return jnp.where(divergence < 0, divergence - lax.stop_gradient(divergence), divergence)


def _parameters(law: Watson | ProjectiveUniform, dtype: np.dtype) -> tuple[Array, Array]:
    if isinstance(law, Watson):
        return jnp.asarray(law.loc, dtype), jnp.asarray(law.concentration, dtype)
    return jnp.ones(law.event_shape, dtype), jnp.zeros((), dtype)
