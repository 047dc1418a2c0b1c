"""The Watson law's density, draws and moments, for a real or a complex axis `loc`."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array

from numpyro_watson.distributions.sampler import sample_watson
from numpyro_watson.geometry import num_parts_of, renormalize, square, squared_cos_sin
from numpyro_watson.special.kummer import log_density, log_ring_area, watson_moments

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
