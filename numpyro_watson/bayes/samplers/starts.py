"""Starting points for chains: EM solutions, spread out to about twice the posterior's width."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import Distribution, biject_to
from scipy.optimize import linear_sum_assignment

from numpyro_watson.bayes.models.problem import Problem, are_exchangeable
from numpyro_watson.distributions.draws import as_normal, uniforms
from numpyro_watson.families.components import Parameters, take
from numpyro_watson.families.family import Family
from numpyro_watson.fit.mixture import fit_each, with_defaults
from numpyro_watson.fit.results import as_parameters
from numpyro_watson.fit.selection import compare, padded_fit
from numpyro_watson.geometry import renormalize
from numpyro_watson.inputs.checks import is_traced
from numpyro_watson.runtime.constants import Constant
from numpyro_watson.runtime.host import namespace, to_host
from numpyro_watson.runtime.programs import LITTLE, compiled
from numpyro_watson.tables.dense import DenseSource

_DISPERSION = 4.0  # in variance
_NEGLIGIBLE_BIC = 20.0  # an EM solution this far behind the best has about e^−10 of its mass
_MAX_START = 1e6  # a collapsed component's κ says nothing about where the posterior lies


def chain_starts(key: Array, problem: Problem, num_chains: int) -> Parameters:
    """Laws, with a first dimension over chains.

    Each chain has its own EM search, so that rival modes show. One that found only a negligible
    mode starts from the best instead.
    """
    spread_key, *search_keys = split_key(key, 1 + num_chains)
    solutions, bic = _stacked([_search(key, problem) for key in search_keys])
    xp = namespace(bic)
    chosen = xp.where(bic > bic.min() + _NEGLIGIBLE_BIC, bic.argmin(), xp.arange(num_chains))
    solutions = jax.tree.map(lambda leaf: leaf[chosen], solutions)
    prior = Constant(problem.concentration_prior)
    disperse = compiled(_disperse, LITTLE, 4)
    return disperse(
        spread_key, solutions, problem.num_rows, prior, problem.num_components, problem.family
    )


def split_key(key: Array, number: int) -> list[Array]:
    """``jax.random.split``, as a list, and quicker to compile."""
    return compiled(_split, LITTLE, 1)(key, number)


def _split(key: Array, number: int) -> list[Array]:
    return list(jax.random.split(key, number))


def _search(key: Array, problem: Problem) -> tuple[Parameters, Any]:
    """One chain's EM solution and its BIC, which is infinite if the solution is degenerate."""
    assert problem.x is not None
    size = problem.num_components
    # Under a sparse prior, a cluster that EM has split takes very many sweeps to join again. So
    # BIC chooses how many components start with rows.
    alpha = getattr(problem.weights_prior, "concentration", 1)
    is_sparse = not is_traced(alpha) and np.max(np.atleast_1d(alpha)[:size]) < 1
    sizes = tuple(range(1, size + 1)) if is_sparse else (size,)
    options = with_defaults(
        family=problem.family.name, kind=problem.kind, background=problem.background, tol=1e-6
    )
    fits = to_host(fit_each(key, DenseSource(problem.x, None), "num_components", sizes, options))
    _, best = compare(fits, "bic")
    fit = jax.tree.map(lambda leaf: leaf[best], _stacked([padded_fit(f, size) for f in fits]))
    bic = namespace(fit).where(fit.degenerate, np.inf, fit.bic)
    return _in_priors_order(problem, as_parameters(fit)), bic


def _stacked(trees: list[Any]) -> Any:
    return jax.tree.map(lambda *leaves: namespace(leaves).stack(leaves), *trees)


def _disperse(
    key: Array, fit: Parameters, num_rows: Array, prior: Constant, size: int, family: Family
) -> Parameters:
    """Move each chain's solution by normal noise, which serves here and is quick to compile."""
    (*shape, dim), dtype = fit.loc.shape, fit.loc.dtype
    (prior_key,), (levels,) = uniforms(key, dtype, (*shape, dim + 2))
    normal, rows = as_normal(levels), fit.weights * (num_rows / _DISPERSION)
    factors = jnp.exp(normal[..., :2] / jnp.sqrt(rows[..., None] + 4))
    weights = (rows + 0.1) * factors[..., 0]

    kappa = jnp.clip(fit.kappa, -_MAX_START, _MAX_START)
    precision = family.require("priors").axis_precision(dim, kappa, rows)
    loc = renormalize(fit.loc + normal[..., 2:] / jnp.sqrt(precision)[..., None])

    kappa, background = jnp.split(kappa * factors[..., 1], [size], axis=-1)
    kappa, _ = _within_prior(prior_key, prior.value.expand(kappa.shape), kappa)
    kappa = jnp.concatenate([kappa, background], axis=-1)
    return Parameters(weights / jnp.sum(weights, axis=-1, keepdims=True), loc, kappa)


def _within_prior(key: Array, prior: Distribution, kappa: Array) -> tuple[Array, Array]:
    """κ, or a possible value where it is zero or the prior rules it out; and where it was kept."""
    try:
        fallback = prior.sample(key)
    except NotImplementedError:  # as for an improper prior
        fallback = biject_to(prior.support)(jnp.ones(prior.batch_shape))
    kept = prior.support(kappa) & jnp.isfinite(prior.log_prob(kappa)) & (kappa != 0)
    return jnp.where(kept, kappa, fallback.astype(kappa.dtype)), kept


def _in_priors_order(problem: Problem, fit: Parameters) -> Parameters:
    """Give each component to the prior that suits it, where components have their own."""
    priors = problem.priors
    if is_traced(fit, priors) or are_exchangeable(problem.num_components, *priors):
        return fit
    places = np.arange(problem.num_places)
    components = take(fit, places[: problem.num_components])
    suits = compiled(_log_priors, LITTLE)(components, Constant(priors))
    _, order = linear_sum_assignment(np.asarray(suits).T, maximize=True)
    return take(fit, np.r_[order, places[len(order) :]])


def _log_priors(fit: Parameters, priors: Constant) -> Array:
    """Of each component (K, K) under each place's priors."""
    weights_prior, loc_prior, kappa_prior = priors.value
    kappa, inside = _within_prior(jax.random.key(0), kappa_prior, fit.kappa[:, None])
    total = loc_prior.log_prob(fit.loc[:, None])
    total += jnp.where(inside, kappa_prior.log_prob(kappa), -1e6)
    alpha = jnp.atleast_1d(getattr(weights_prior, "concentration", 1))[: len(fit.loc)]
    total += alpha * jnp.log(fit.weights[:, None] + 1e-6)
    return jnp.broadcast_to(total, (len(fit.loc),) * 2)
