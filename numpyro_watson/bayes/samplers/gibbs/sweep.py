"""One sweep of the blocked Gibbs sampler: an iteration that updates every parameter and label."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from numpyro_watson.bayes.models.problem import Problem
from numpyro_watson.bayes.models.sites import component_sites, law_of, weight_sites
from numpyro_watson.bayes.samplers.gibbs.axes import update_axes
from numpyro_watson.bayes.samplers.gibbs.dirichlet import NUM_LEVELS, sample_dirichlet
from numpyro_watson.bayes.samplers.gibbs.kappa_moves import slice_step
from numpyro_watson.bayes.samplers.gibbs.observations import Observations
from numpyro_watson.bayes.samplers.gibbs.pairs import move_pairs
from numpyro_watson.distributions.draws import uniforms
from numpyro_watson.em.assignment import column_max, draw_labels, one_hot
from numpyro_watson.families.components import Parameters
from numpyro_watson.families.watson.density import as_mixture, log_joint
from numpyro_watson.geometry import full_precision
from numpyro_watson.inputs.checks import check_key, spoil_unless


class Classes(NamedTuple):
    """The rows' labels at the last sweep. The next sweep draws them afresh."""

    labels: Array  # (n,): K for a row of the uniform background, and −1 in any padding
    # A state pickled by release 0.2 has two more fields, which a sweep passes on unread.
    scatter: Any = None
    checksum: Any = None


class GibbsState(NamedTuple):
    """The state that a chain carries from one sweep to the next."""

    z: dict[str, Array]  # the parameters, by the names of the model's sample sites
    classes: Classes
    rng_key: Array  # a typed key, or an old-style array of uint32


def sweep(problem: Problem, table: Observations, state: GibbsState) -> GibbsState:
    """Move overlapping pairs, then update the labels, weights, κ and axes, each given the rest."""
    with jax.default_matmul_precision(full_precision()):
        return _sweep(problem, table, state)


def _sweep(problem: Problem, table: Observations, state: GibbsState) -> GibbsState:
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
    classes = state.classes._replace(labels=labels[: len(state.classes.labels)])
    is_old_style = state.rng_key.dtype == jnp.uint32
    return GibbsState(z, classes, jax.random.key_data(next_key) if is_old_style else next_key)
