"""One sweep of the blocked Gibbs sampler: an iteration that updates every parameter and label."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from numpyro_watson.bayes.models.problem import Problem, unexpanded
from numpyro_watson.bayes.models.sites import law_of, sites_of
from numpyro_watson.bayes.samplers.gibbs.bingham import sample_bingham
from numpyro_watson.bayes.samplers.gibbs.classes import Classes, Observations
from numpyro_watson.bayes.samplers.gibbs.dirichlet import NUM_LEVELS, sample_dirichlet
from numpyro_watson.bayes.samplers.gibbs.kappa_moves import flip_sign, slice_step
from numpyro_watson.bayes.samplers.gibbs.resplit import level_shapes, resplit
from numpyro_watson.distributions import Watson
from numpyro_watson.distributions.draws import uniforms
from numpyro_watson.em.assignment import column_max, draw_labels, one_hot
from numpyro_watson.families.components import Parameters
from numpyro_watson.families.watson.density import as_mixture, log_joint
from numpyro_watson.geometry import FLOAT32_RESOLUTION, normalize, squared_cos_sin
from numpyro_watson.inputs.checks import check_key, spoil_unless
from numpyro_watson.tables.rows import DenseRows

# A thorough sweep computes the scatter matrices from all the rows, which clears the rounding errors
# that updates leave. If κ may have either sign, it also finds their eigenvectors and tries to
# reverse each sign. At large p that work is most of a sweep's cost, and a sign is in doubt mainly
# while its component has few rows. So above _MAX_DIM_ALWAYS_THOROUGH a sweep is thorough at random:
# always while some component has under _FEW_ROWS_PER_DIM × p rows, and less often as the smallest
# grows, down to a probability of _MIN_CHANCE_OF_THOROUGH. For the posterior to stay invariant, the
# choice must not depend on κ or the axes.
_MAX_DIM_ALWAYS_THOROUGH = 12
_FEW_ROWS_PER_DIM = 3
_MIN_CHANCE_OF_THOROUGH = 0.005


class GibbsState(NamedTuple):
    """The state that a chain carries from one sweep to the next."""

    z: dict[str, Array]  # the parameters, by the names of the model's sample sites
    classes: Classes  # the rows' labels, and each component's scatter matrix
    rng_key: Array  # a typed key, or an old-style array of uint32


@jax.default_matmul_precision("highest")
def sweep(problem: Problem, table: Observations, state: GibbsState) -> GibbsState:
    """Move overlapping pairs, then update the labels, weights, axes and κ, each given the rest."""
    (num_rows, dim), dtype, size = table.x.shape, table.x.dtype, problem.num_components
    shapes = (num_rows,), (NUM_LEVELS, problem.num_places), (), (size, dim + 2), (2, size)
    key = check_key(state.rng_key)
    keys, levels = uniforms(key, dtype, *shapes, *level_shapes(size), num_keys=3)
    axis_key, kappa_key, next_key = keys
    for_labels, for_weights, coin, for_flip, for_slice, *for_pairs = levels

    drawn = law_of(state.z)
    old = as_mixture(resplit(for_pairs, problem, table, drawn) if size > 1 else drawn)
    logits = log_joint(dim, old, DenseRows(jnp.asarray(table.columns)))
    labels = draw_labels(for_labels, jnp.exp(logits - column_max(logits)))
    labels = jnp.where(table.present, labels, -1).astype(jnp.int32)
    rows = jnp.sum(one_hot(labels, logits), axis=1)

    alpha = (problem.weights_prior.concentration + rows).astype(dtype)
    weights = sample_dirichlet(for_weights, alpha)
    # Drop the uniform background, if any. It comes last, and its weight is its only parameter.
    rows, law = jax.tree.map(lambda leaf: leaf[:size], (rows, old.components))

    if dim <= _MAX_DIM_ALWAYS_THOROUGH:
        thorough, classes = jnp.bool(True), state.classes.recount(table, labels)
    else:
        chance = (_FEW_ROWS_PER_DIM * dim / (jnp.min(rows) + 1)) ** 2
        thorough = coin < jnp.maximum(chance, _MIN_CHANCE_OF_THOROUGH)
        classes = state.classes.update(table, labels, thorough)
    if problem.kind == "auto":
        flip = partial(flip_sign, for_flip, problem, rows=rows, scatter=classes.scatter)
        law = lax.cond(thorough, flip, lambda law: law, law)

    # Given the rest, an axis y is Bingham with log-density yᵀ · exponent · y, up to a constant.
    exponent = law.kappa[:, None, None] * classes.scatter
    if isinstance(prior := unexpanded(problem.loc_prior), Watson):
        centre = normalize(jnp.asarray(prior.loc))
        pull = prior.concentration[..., None, None] * centre[..., None] * centre[..., None, :]
        exponent += pull.astype(dtype)
    loc = sample_bingham(axis_key, exponent, law.loc)

    t, s = _spread(table, classes, rows, loc)
    kappa = slice_step(kappa_key, for_slice, problem, law, rows, t, s)

    z = sites_of(Parameters(weights, loc, kappa), problem.background)
    # A bad row cannot raise an error when the table is traced, so it makes the whole draw NaN.
    z = jax.tree.map(partial(spoil_unless, ~jnp.isnan(jnp.sum(t + s))), z)
    is_old_style = state.rng_key.dtype == jnp.uint32
    return GibbsState(z, classes, jax.random.key_data(next_key) if is_old_style else next_key)


def _spread(table: Observations, classes: Classes, rows: Array, loc: Array) -> Array:
    """Return Σ cos² and Σ sin² of the angles between each component's rows and its axis, (2, K).

    The sums come from the scatter matrices. In float32 that leaves too few digits in a very small
    sum, so in that case they are computed from the rows themselves.
    """
    t = jnp.einsum("ki,kij,kj->k", loc, classes.scatter, loc)
    sums = jnp.stack([t, rows - t])
    if loc.dtype == jnp.float64:
        return sums

    def by_residuals() -> Array:
        squares = squared_cos_sin(jnp.asarray(table.x), loc[classes.labels])
        return jnp.stack(squares) @ one_hot(classes.labels, loc).T

    return lax.cond(jnp.any(sums < FLOAT32_RESOLUTION * rows), by_residuals, lambda: sums)
