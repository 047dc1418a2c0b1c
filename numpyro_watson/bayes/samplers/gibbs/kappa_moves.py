"""The Gibbs sampler's updates of the concentrations κ, given the rows' labels.

Each update leaves its conditional distribution exactly invariant, and needs no tuning. Throughout,
`rows` (K,) is the number of rows in each component, `t` and `s` are the sums of cos² and sin² of
those rows' angles to the component's axis, and `levels` are uniform random numbers.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from numpyro_watson.bayes.problem import Problem
from numpyro_watson.bayes.samplers.gibbs.observations import (
    Spectra,
    log_axis_prior,
    log_kappa_prior,
)
from numpyro_watson.distributions.bingham_sampler import Envelope
from numpyro_watson.distributions.concentration_prior import log_cosh
from numpyro_watson.distributions.draws import as_normal, uniforms
from numpyro_watson.families.components import Components
from numpyro_watson.families.watson.m_step import watsons
from numpyro_watson.special.bounds import sra_karp
from numpyro_watson.special.kummer import watson_shape
from numpyro_watson.special.moments import tilt

# Given n rows, asinh(κ/p) has a posterior standard deviation of √(2/n) or less. The slice sampler's
# window has width _WINDOW / √(n + 2), and so spans many standard deviations.
_WINDOW = 16.0
_MAX_SHRINKS = 200


def _log_conditional(
    problem: Problem, places: Array, law: Components, rows: Array, t: Array, s: Array
) -> Array:
    """Return each κ's log prior plus log-likelihood, up to a constant."""
    value = log_kappa_prior(problem, places, law.kappa) + tilt(law.kappa, t, s)
    return (value - rows * law.log_normalizer).astype(law.kappa.dtype)


class _Slice(NamedTuple):
    """The state of the shrinking loop. `low` and `high` are the window's ends, in asinh(κ/p)."""

    key: Array
    low: Array
    high: Array
    law: Components
    done: Array
    shrinks: Array


def slice_step(
    key: Array, levels: Array, problem: Problem, old: Components, rows: Array, t: Array, s: Array
) -> Components:
    """Draw each κ by one step of Neal's slice sampler in u = asinh(κ/p).

    A window is placed at random around the current u, and shrinks until a point drawn from it lies
    in the slice. `levels` (2, K) set the slice's height and the window's position.
    """
    dim, here = problem.dim, jnp.arcsinh(old.kappa / problem.dim)
    log_density = partial(_log_conditional, problem, jnp.arange(len(rows)), rows=rows, t=t, s=s)
    # log cosh u is the log Jacobian of κ = p sinh u, up to a constant.
    current = log_density(old) + log_cosh(here)
    height, width = jnp.log(levels[0]), _WINDOW * lax.rsqrt(rows + 2)

    def shrink(state: _Slice) -> _Slice:
        (key,), (level,) = uniforms(state.key, here.dtype, here.shape)
        u = state.low + level * (state.high - state.low)
        new = watsons(old.loc, dim * jnp.sinh(u))
        gain = log_density(new) + log_cosh(u) - current
        accept = ~state.done & (gain >= height)
        return _Slice(
            key,
            jnp.where(u < here, u, state.low),
            jnp.where(u < here, state.high, u),
            _with_kappa(accept, new, state.law),
            state.done | accept | (u == here),
            state.shrinks + 1,
        )

    low = here - levels[1] * width
    return lax.while_loop(
        lambda state: ~jnp.all(state.done) & (state.shrinks < _MAX_SHRINKS),
        shrink,
        _Slice(key, low, low + width, old, jnp.isnan(current), jnp.int32(0)),
    ).law


def _with_kappa(accept: Array, new: Components, old: Components) -> Components:
    return old._replace(
        kappa=jnp.where(accept, new.kappa, old.kappa),
        log_normalizer=jnp.where(accept, new.log_normalizer, old.log_normalizer),
    )


def flip_sign(
    levels: Array,
    problem: Problem,
    places: Array,
    old: Components,
    rows: Array,
    spectra: Spectra,
    log_chance: Callable[[Array], Array | float],
) -> Components:
    """Try to reverse the sign of each κ, by a Metropolis–Hastings jump of κ and the axis together.

    The posterior can have one mode for a cap (κ > 0, with rows near the axis) and another for a
    girdle (κ < 0, with rows near the plane orthogonal to it). Updates of one parameter at a time
    cannot cross between the two. Only κ and its normaliser change in the result: the proposed axis
    is discarded, because the sampler's next step draws the axis afresh given κ.

    The components are the m at the indices `places`, and `levels` has shape (m, p + 2). The jump
    is tried with a probability whose logarithm is `log_chance` of κ.
    """
    dim, values, vectors = problem.dim, jnp.maximum(spectra.values, 0), spectra.vectors
    spread = jnp.minimum(1.5 * lax.rsqrt(rows + 1), 1)

    # Arrays of shape (2, m, ...) hold the proposal and then the current state. log |κ| is proposed
    # from a logistic distribution, centred near the maximum-likelihood estimate for that sign, or
    # at log 2p if the component has at most p rows.
    is_cap = jnp.stack([old.kappa <= 0, old.kappa > 0])
    r = jnp.where(is_cap, values[:, -1], values[:, 0]) / jnp.maximum(rows, 1)
    r = jnp.clip(r, 1e-6, 1 - 1e-6)
    size = jnp.abs(sra_karp(*watson_shape(dim, r), r, 1 - r))
    centre = jnp.log(jnp.where(rows > dim, size + spread, 2.0 * dim))
    logistic = jnp.log(levels[:, 0] / (1 - levels[:, 0]))
    kappa = jnp.where(is_cap[0], 1, -1) * jnp.exp(centre[0] + spread * logistic)
    new = watsons(old.loc, kappa)
    both = jax.tree.map(lambda *pair: jnp.stack(pair), new, old)
    envelope = Envelope.around(both.kappa[..., None] * values)
    # The proposed and current axes, in the scatter matrix's eigenbasis. The proposal is an angular
    # central Gaussian approximation to the axis's Bingham likelihood at the new κ.
    y = envelope.direction(as_normal(levels[:, 2:]))[0]
    y = jnp.stack([y, jnp.einsum("kij,ki->kj", vectors, old.loc)])

    t = jnp.sum(values * y**2, axis=-1)
    target = _log_conditional(problem, places, both, rows, t, rows - t) + log_chance(both.kappa)
    target += log_axis_prior(problem, places, jnp.einsum("kij,akj->aki", vectors, y))
    log_size = jnp.log(jnp.abs(both.kappa))
    proposal = envelope.log_density(y) - 2 * log_cosh((log_size - centre) / spread / 2) - log_size
    there, here = target - proposal
    return _with_kappa(jnp.log(levels[:, 1]) < there - here, new, old)
