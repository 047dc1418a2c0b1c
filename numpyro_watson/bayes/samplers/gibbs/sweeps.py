"""One sweep of the blocked Gibbs sampler: an iteration that updates every parameter and label."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from numpyro_watson.bayes.problem import Problem
from numpyro_watson.bayes.samplers.gibbs.axes import update_axes
from numpyro_watson.bayes.samplers.gibbs.kappa_moves import slice_step
from numpyro_watson.bayes.samplers.gibbs.observations import Observations
from numpyro_watson.bayes.samplers.gibbs.pairs import move_pairs
from numpyro_watson.bayes.sites import component_sites, law_of, weight_sites
from numpyro_watson.distributions.draws import as_normal, uniforms
from numpyro_watson.em.assignment import column_max, draw_labels, one_hot
from numpyro_watson.families.components import Parameters
from numpyro_watson.families.watson.m_step import as_mixture, log_joint
from numpyro_watson.inputs.checks import check_key, spoil_unless
from numpyro_watson.special.moments import log1pmx
from numpyro_watson.tracing import for_platform


class GibbsState(NamedTuple):
    """The state that a chain carries from one sweep to the next."""

    z: dict[str, Array]  # the parameters, by the names of the model's sample sites
    labels: Array  # (n,): the rows', with K for a background; each sweep draws them afresh
    rng_key: Array  # a typed key, or an old-style array of uint32


@for_platform
def sweep(problem: Problem, table: Observations, state: GibbsState) -> GibbsState:
    """Move overlapping pairs, then update the labels, weights, κ and axes, each given the rest."""
    table, size = jax.tree.map(jnp.asarray, table), problem.num_components
    drawn = law_of(state.z)
    shapes, dtype = (
        (table.present.shape, (NUM_LEVELS, problem.num_places), (2, size)),
        drawn.loc.dtype,
    )
    keys, levels = uniforms(check_key(state.rng_key), dtype, *shapes, num_keys=4)
    pair_key, kappa_key, axis_key, next_key = keys
    for_labels, for_weights, for_slice = levels

    old = as_mixture(move_pairs(pair_key, problem, table, drawn) if size > 1 else drawn)
    logits = log_joint(problem.dim, old, table.rows)
    labels = draw_labels(for_labels, jnp.exp(logits - column_max(logits)))
    labels = jnp.where(table.present, labels, -1).astype(jnp.int32)
    members = one_hot(labels, logits)
    count = jnp.sum(members, axis=1)

    alpha = (problem.weights_prior.concentration + count).astype(dtype)
    weights = sample_dirichlet(for_weights, alpha)
    t, s = table.spread(members, old.components.loc)
    # Drop the uniform background, if any. It comes last, and its weight is its only parameter.
    parts = members, count, t, s, old.components
    members, count, t, s, law = jax.tree.map(lambda leaf: leaf[:size], parts)
    law = slice_step(kappa_key, for_slice, problem, law, count, t, s)
    law = update_axes(axis_key, problem, table, members, law)

    z = weight_sites(weights, problem.background)
    z |= component_sites(Parameters(None, law.loc, law.kappa))
    # A bad row cannot raise an error when the table is traced, so it makes the whole draw NaN.
    z = jax.tree.map(partial(spoil_unless, ~jnp.isnan(jnp.sum(t + s))), z)
    next_key = jax.random.key_data(next_key) if state.rng_key.dtype == jnp.uint32 else next_key
    return GibbsState(z, labels[: len(state.labels)], next_key)


# Draws from a Dirichlet distribution in a fixed number of steps.
#
# ``jax.random.gamma`` can loop for ever on CPU in float32 (with JAX 0.10.2, about once in a few
# thousand Gibbs iterations), and a sampler must not hang. So each Gamma variate here is the first
# accepted of a fixed number of proposals.

# Each proposal is rejected with probability under 5%, so all of them with probability under 1e-18.
_TRIES = 14
NUM_LEVELS = 2 * _TRIES + 1


def sample_dirichlet(levels: Array, alpha: Array) -> Array:
    """Draw weights (K,) from Dirichlet(`alpha`), by Marsaglia and Tsang's Gamma method.

    `levels` (NUM_LEVELS, K) are uniform random numbers. No weight is returned below the smallest
    positive normal float.
    """
    z, log_levels = as_normal(levels[:_TRIES]), jnp.log(levels[_TRIES:])
    # A Gamma(α) variate is Gamma(α + 1) · U^(1/α) for a uniform U. That product underflows for
    # small α, so it is formed in logarithms.
    d = alpha + 2 / 3
    y = z / jnp.sqrt(9 * d)
    # Marsaglia and Tsang's log acceptance ratio is z²/2 + d (1 − v + log v), with v = (1 + y)³. In
    # this form its large terms have been cancelled algebraically.
    log_ratio = 3 * d * (log1pmx(y, 1 + y) + y**2 / 2 - y**3 / 3)
    first = jnp.argmax((y > -1) & (log_ratio > log_levels[1:]), axis=0)
    accepted = jnp.sum(jnp.where(jnp.arange(_TRIES)[:, None] == first, y, 0), axis=0)
    weights = jax.nn.softmax(jnp.log(d) + 3 * jnp.log1p(accepted) + log_levels[0] / alpha)
    return jnp.maximum(weights, jnp.finfo(alpha.dtype).tiny)
