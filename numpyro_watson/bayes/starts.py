"""Starting points for chains: EM solutions, spread out to about twice the posterior's width."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import Distribution, biject_to
from scipy.optimize import linear_sum_assignment

from numpyro_watson.bayes.problem import Problem
from numpyro_watson.distributions.sampler import sample_watson
from numpyro_watson.em.model import Components
from numpyro_watson.fit.mixture import fit_each, with_defaults
from numpyro_watson.fit.selection import best_candidate
from numpyro_watson.inputs.checks import is_traced
from numpyro_watson.special.kummer import axis_information, watson_moments

_DISPERSION = 4.0  # in variance
_NEGLIGIBLE_BIC = 20.0  # an EM solution this far behind the best has about e^−10 of its mass
_MAX_START = 1e6  # a collapsed component's κ says nothing about where the posterior lies


def chain_starts(key: Array, problem: Problem, num_chains: int) -> Components:
    """Components with a first dimension over chains.

    Each chain has its own EM search, so that rival modes show. One that found only a negligible
    mode starts from the best instead.
    """
    x = problem.x
    assert x is not None
    search_key, spread_key = jax.random.split(key)
    size = problem.num_components
    # Under a sparse prior, a cluster that EM has split takes very many sweeps to join again.
    alpha = getattr(problem.weights_prior, "concentration", 1)
    is_sparse = not is_traced(alpha) and np.max(np.asarray(alpha)) < 1
    sizes = tuple(range(1, size + 1)) if is_sparse else (size,)
    options = with_defaults(kind=problem.kind, tol=1e-6)

    def search(key: Array) -> tuple[Components, Array]:
        fits = fit_each(key, x, "num_components", sizes, **options)
        stacked = jax.tree.map(lambda *leaves: jnp.stack(leaves), *fits)
        best = best_candidate(stacked.bic, stacked.degenerate)
        fit = jax.tree.map(lambda leaf: leaf[best], stacked)
        score = jnp.where(fit.degenerate, jnp.inf, fit.bic)
        return _in_priors_order(problem, Components(fit.weights, fit.loc, fit.concentration)), score

    found = [search(key) for key in jax.random.split(search_key, num_chains)]
    solutions, scores = jax.tree.map(lambda *leaves: jnp.stack(leaves), *found)

    @jax.jit
    def disperse(solutions: Components, scores: Array) -> Components:
        negligible = scores > jnp.min(scores) + _NEGLIGIBLE_BIC
        source = jnp.where(negligible, jnp.argmin(scores), jnp.arange(num_chains))
        chosen = jax.tree.map(lambda leaf: leaf[source], solutions)
        keys = jax.random.split(spread_key, num_chains)
        return jax.vmap(lambda key, fit: _disperse(key, problem, fit))(keys, chosen)

    return disperse(solutions, scores)


def _disperse(key: Array, problem: Problem, fit: Components) -> Components:
    weight_key, axis_key, kappa_key, prior_key = jax.random.split(key, 4)
    dtype, shape = fit.kappa.dtype, fit.kappa.shape
    rows = fit.weights * problem.num_rows / _DISPERSION
    # Normal approximations do here, and compile far faster than a Dirichlet draw.
    noise = jnp.sqrt(1 / (rows + 4))
    weights = (rows + 0.1) * jnp.exp(noise * jax.random.normal(weight_key, shape, dtype))

    kappa = jnp.where(jnp.abs(fit.kappa) < _MAX_START, fit.kappa, jnp.sign(fit.kappa) * _MAX_START)
    moments = watson_moments(problem.dim, kappa)
    information = axis_information(problem.dim, kappa, moments.mean, moments.complement)
    # Never so loose that a chain loses the axis, as it would with few rows in many dimensions.
    tightness = jnp.maximum(rows * information / 2, 5.0 * problem.dim)
    loc = sample_watson(axis_key, fit.loc, tightness, shape)

    kappa *= jnp.exp(noise * jax.random.normal(kappa_key, shape, dtype))
    kappa, _ = _within_prior(prior_key, problem.concentration_prior.expand(shape), kappa)
    return Components(weights / jnp.sum(weights), loc, kappa)


def _within_prior(key: Array, prior: Distribution, kappa: Array) -> tuple[Array, Array]:
    """κ, or a possible value where it is zero or the prior rules it out; and where it was kept."""
    try:
        fallback = prior.sample(key)
    except NotImplementedError:  # as for an improper prior
        fallback = biject_to(prior.support)(jnp.ones(prior.batch_shape))
    kept = prior.support(kappa) & jnp.isfinite(prior.log_prob(kappa)) & (kappa != 0)
    return jnp.where(kept, kappa, fallback.astype(kappa.dtype)), kept


def is_exchangeable(problem: Problem) -> bool:
    """Whether the priors treat all components alike, so that their labels mean nothing."""
    for prior in (problem.loc_prior, problem.concentration_prior):
        for leaf in map(np.asarray, jax.tree.leaves(prior)):
            is_batch = prior.batch_shape and leaf.shape[:1] == prior.batch_shape
            if is_batch and leaf.ndim > prior.event_dim and np.any(leaf != leaf[0]):
                return False
    return all(np.ptp(np.asarray(leaf)) == 0 for leaf in jax.tree.leaves(problem.weights_prior))


def _in_priors_order(problem: Problem, fit: Components) -> Components:
    """Give each component to the prior that suits it, where components have their own."""
    priors = problem.weights_prior, problem.loc_prior, problem.concentration_prior
    if is_traced(fit, priors) or is_exchangeable(problem):
        return fit
    prior = problem.concentration_prior
    # Compiled, so that NumPyro does not warn of the values that are outside.
    kappa, inside = jax.jit(partial(_within_prior, jax.random.key(0), prior))(fit.kappa[:, None])
    suits = problem.loc_prior.log_prob(fit.loc[:, None]) + jnp.where(
        inside, prior.log_prob(kappa), -1e6
    )
    alpha = getattr(problem.weights_prior, "concentration", 1)
    suits += alpha * jnp.log(fit.weights[:, None] + 1e-6)
    size = problem.num_components
    _, order = linear_sum_assignment(np.broadcast_to(suits, (size, size)).T, maximize=True)
    return Components(*(leaf[order] for leaf in fit))
