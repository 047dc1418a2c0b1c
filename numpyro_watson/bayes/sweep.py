"""One sweep of the blocked Gibbs sampler."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from numpyro_watson.bayes.bingham import sample_bingham
from numpyro_watson.bayes.dirichlet import sample_dirichlet
from numpyro_watson.bayes.kappa_moves import flip_sign, slice_step
from numpyro_watson.bayes.problem import Problem, unexpanded
from numpyro_watson.checks import AnyArray, is_traced
from numpyro_watson.distributions import Watson
from numpyro_watson.fit.blocks import unpack
from numpyro_watson.fit.e_step import (
    FLOAT32_RESOLUTION,
    column_max,
    draw_labels,
    log_joint_density,
    one_hot,
)
from numpyro_watson.fit.inputs import spoil_unless
from numpyro_watson.fit.model import Components, Model
from numpyro_watson.geometry import normalize, squared_cos_sin

_MAX_PACKED_SIZE = 2**23  # numbers in the rows' stored outer products


def sweep(key: Array, problem: Problem, old: Components) -> Components:
    """Update the labels, the weights, the axes and κ, each given the rest."""
    assert problem.x is not None
    x = jnp.asarray(problem.x)
    label_key, weight_key, flip_key, axis_key, kappa_key = jax.random.split(key, 5)
    logits = log_joint_density(Model(problem.dim), old)(x.T, None)
    labels = draw_labels(label_key, jnp.exp(logits - column_max(logits)))
    members = one_hot(labels, logits)
    rows = jnp.sum(members, axis=1)

    alpha = (problem.weights_prior.concentration + rows).astype(x.dtype)
    weights = sample_dirichlet(weight_key, alpha)

    scatter = _scatter_matrices(problem.x, members)
    values, vectors = jnp.linalg.eigh(scatter)
    kappa = old.kappa
    if problem.kind == "auto":
        kappa = flip_sign(flip_key, problem, old.loc, kappa, rows, (values, vectors))
    exponent = kappa[:, None] * values
    if isinstance(prior := unexpanded(problem.loc_prior), Watson):
        centre = normalize(jnp.asarray(prior.loc))
        pull = prior.concentration[..., None, None] * centre[..., None] * centre[..., None, :]
        exponent, vectors = jnp.linalg.eigh(kappa[:, None, None] * scatter + pull.astype(x.dtype))
    loc = normalize(jnp.einsum("kij,kj->ki", vectors, sample_bingham(axis_key, exponent)))

    t, s = _spread(x, labels, members, scatter, loc)
    spoiled = jnp.isnan(jnp.sum(t + s))  # by a bad traced row
    new = Components(weights, loc, slice_step(kappa_key, problem, kappa, rows, t, s))
    return Components(*(spoil_unless(~spoiled, leaf) for leaf in new))


def _scatter_matrices(x: AnyArray, members: Array) -> Array:
    """Σ x xᵀ over each component's rows, (K, p, p)."""
    first, second = np.triu_indices(x.shape[1])
    if is_traced(x) or len(x) * len(first) > _MAX_PACKED_SIZE:
        return lax.map(lambda member: (x.T * member) @ x, members)
    return unpack(members @ (x[:, first] * x[:, second]), x.shape[1])  # a constant from the host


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
