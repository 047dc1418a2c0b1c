"""One sweep of the blocked Gibbs sampler."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from numpyro_watson.bayes.gibbs.bingham import sample_bingham
from numpyro_watson.bayes.gibbs.classes import Classes
from numpyro_watson.bayes.gibbs.dirichlet import sample_dirichlet
from numpyro_watson.bayes.gibbs.kappa_moves import flip_sign, slice_step
from numpyro_watson.bayes.problem import Problem, unexpanded
from numpyro_watson.distributions import Watson
from numpyro_watson.em.e_step import (
    FLOAT32_RESOLUTION,
    column_max,
    draw_labels,
    log_joint_density,
    one_hot,
)
from numpyro_watson.em.model import Components, Model
from numpyro_watson.geometry import normalize, squared_cos_sin
from numpyro_watson.inputs.checks import spoil_unless
from numpyro_watson.tables.rows import DenseRows

# A thorough sweep adds up the scatter matrices afresh, and takes their eigenvectors to try a jump
# between cap and girdle. At larger p that is most of the cost, so it is done mainly while some
# component has few rows, and a sign that is in doubt. The choice must not depend on κ or the axes.
_MAX_DIM_ALWAYS_THOROUGH = 12
_FEW_ROWS_PER_DIM = 3
_MIN_CHANCE_OF_THOROUGH = 0.005


def sweep(
    key: Array, problem: Problem, old: Components, classes: Classes
) -> tuple[Components, Classes]:
    """Update the labels, the weights, the axes and κ, each given the rest."""
    assert problem.x is not None
    x = jnp.asarray(problem.x)
    label_key, weight_key, coin_key, flip_key, axis_key, kappa_key = jax.random.split(key, 6)
    logits = log_joint_density(Model(problem.dim), old)(DenseRows(x.T))
    labels = draw_labels(label_key, jnp.exp(logits - column_max(logits))).astype(jnp.int32)
    members = one_hot(labels, logits)
    rows = jnp.sum(members, axis=1)

    alpha = (problem.weights_prior.concentration + rows).astype(x.dtype)
    weights = sample_dirichlet(weight_key, alpha)

    if problem.dim <= _MAX_DIM_ALWAYS_THOROUGH:
        thorough, classes = jnp.bool(True), classes.recount(problem.x, labels)
    else:
        chance = (_FEW_ROWS_PER_DIM * problem.dim / (jnp.min(rows) + 1)) ** 2
        thorough = jax.random.bernoulli(coin_key, jnp.maximum(chance, _MIN_CHANCE_OF_THOROUGH))
        classes = classes.update(problem.x, labels, thorough)
    scatter = classes.scatter
    kappa = old.kappa
    if problem.kind == "auto":
        kappa = lax.cond(
            thorough,
            lambda: flip_sign(flip_key, problem, old.loc, old.kappa, rows, scatter),
            lambda: old.kappa,
        )
    exponent = kappa[:, None, None] * scatter
    if isinstance(prior := unexpanded(problem.loc_prior), Watson):
        centre = normalize(jnp.asarray(prior.loc))
        pull = prior.concentration[..., None, None] * centre[..., None] * centre[..., None, :]
        exponent += pull.astype(x.dtype)
    loc = sample_bingham(axis_key, exponent, old.loc)

    t, s = _spread(x, labels, members, scatter, loc)
    spoiled = jnp.isnan(jnp.sum(t + s))  # by a bad traced row
    new = Components(weights, loc, slice_step(kappa_key, problem, kappa, rows, t, s))
    return Components(*(spoil_unless(~spoiled, leaf) for leaf in new)), classes


def _spread(x: Array, labels: Array, members: Array, scatter: Array, loc: Array) -> Array:
    """Σ cos² and Σ sin² of each component's rows about its axis, (2, K)."""
    rows = jnp.sum(members, axis=1)
    t = jnp.einsum("ki,kij,kj->k", loc, scatter, loc)
    sums = jnp.stack([t, rows - t])
    if x.dtype == jnp.float64:
        return sums
    return lax.cond(
        jnp.any(sums < FLOAT32_RESOLUTION * rows),
        lambda: jnp.stack(squared_cos_sin(x, loc[labels])) @ members.T,
        lambda: sums,
    )
