"""The Gibbs kernel's moves of κ. Each leaves its conditional law exactly invariant, untuned."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from numpyro_watson.bayes.gibbs.bingham import Envelope
from numpyro_watson.bayes.priors import log_cosh
from numpyro_watson.bayes.problem import Problem
from numpyro_watson.runtime.batching import in_turn
from numpyro_watson.special.bounds import sra_karp
from numpyro_watson.special.kummer import watson_moments, watson_shape
from numpyro_watson.special.quadrature import tilt

# Given n rows, asinh(κ/p) has a deviation of √(2/n) or less. The slice's window is this over √n.
_WINDOW = 16.0
_MAX_SHRINKS = 200


def log_conditional(problem: Problem, kappa: Array, rows: Array, t: Array, s: Array) -> Array:
    """log prior + log-likelihood, up to a constant, where t and s sum cos² and sin² over `rows`."""
    prior = problem.concentration_prior
    normalizer = watson_moments(problem.dim, kappa).log_integral_scaled
    value = prior.log_prob(kappa) + tilt(kappa, t, s) - rows * normalizer
    return jnp.where(problem.allows(kappa), value, -jnp.inf).astype(kappa.dtype)


class _Slice(NamedTuple):
    low: Array
    high: Array
    kappa: Array
    done: Array
    shrinks: Array


def slice_step(
    key: Array, problem: Problem, kappa: Array, rows: Array, t: Array, s: Array
) -> Array:
    """Neal's slice sampler in u = asinh(κ/p), shrinking a window that is placed at random."""

    def log_target(u: Array) -> Array:
        return log_conditional(problem, problem.dim * jnp.sinh(u), rows, t, s) + log_cosh(u)

    def uniform(turn: Array | int, *shape: int) -> Array:
        return jax.random.uniform(jax.random.fold_in(key, turn), (*shape, len(kappa)), kappa.dtype)

    here = jnp.arcsinh(kappa / problem.dim)
    height, offset = uniform(0, 2)
    current, width = log_target(here), _WINDOW * lax.rsqrt(rows + 2)

    def shrink(state: _Slice) -> _Slice:
        u = state.low + uniform(state.shrinks + 1) * (state.high - state.low)
        accept = ~state.done & (log_target(u) - current >= jnp.log(height))
        return _Slice(
            jnp.where(u < here, u, state.low),
            jnp.where(u < here, state.high, u),
            jnp.where(accept, problem.dim * jnp.sinh(u), state.kappa),
            state.done | accept | (u == here),
            state.shrinks + 1,
        )

    low = here - offset * width
    return lax.while_loop(
        lambda state: ~jnp.all(state.done) & (state.shrinks < _MAX_SHRINKS),
        shrink,
        _Slice(low, low + width, kappa, jnp.isnan(current), jnp.int32(0)),
    ).kappa


def flip_sign(
    key: Array, problem: Problem, loc: Array, kappa: Array, rows: Array, scatter: Array
) -> Array:
    """A Metropolis–Hastings jump of (axis, κ) between the cap's mode and the girdle's.

    Steps in one parameter at a time cannot cross between them. Only κ is returned, since the
    axis is drawn afresh next.
    """
    values, vectors = in_turn(jnp.linalg.eigh, scatter)
    values = jnp.maximum(values, 0)
    size_key, axis_key, accept_key = jax.random.split(key, 3)
    spread = jnp.minimum(1.5 * lax.rsqrt(rows + 1), 1)

    def typical_log_size(positive: Array) -> Array:
        r = jnp.where(positive, values[:, -1], values[:, 0]) / jnp.maximum(rows, 1)
        r = jnp.clip(r, 1e-6, 1 - 1e-6)
        size = jnp.abs(sra_karp(*watson_shape(problem.dim, r), r, 1 - r))
        return jnp.log(jnp.where(rows > problem.dim, size + spread, 2.0 * problem.dim))

    def log_weight(kappa: Array, envelope: Envelope, y: Array) -> Array:
        """Target over proposal, for an axis y in the eigenbasis."""
        t = jnp.sum(values * y**2, axis=1)
        target = log_conditional(problem, kappa, rows, t, rows - t)
        target += problem.loc_prior.log_prob(jnp.einsum("kij,kj->ki", vectors, y))
        log_size = jnp.log(jnp.abs(kappa))
        standard = (log_size - typical_log_size(kappa > 0)) / spread
        return target - (-2 * log_cosh(standard / 2) - log_size) - envelope.log_density(y)

    logistic = jax.random.logistic(size_key, kappa.shape, kappa.dtype)
    new = jnp.where(kappa > 0, -1, 1) * jnp.exp(typical_log_size(kappa <= 0) + spread * logistic)
    there, here = (Envelope.around(k[:, None] * values) for k in (new, kappa))
    y = there.direction(jax.random.normal(axis_key, loc.shape, loc.dtype))
    gain = log_weight(new, there, y) - log_weight(
        kappa, here, jnp.einsum("kij,ki->kj", vectors, loc)
    )
    accept = jnp.log(jax.random.uniform(accept_key, kappa.shape, kappa.dtype)) < gain
    return jnp.where(accept, new, kappa)
