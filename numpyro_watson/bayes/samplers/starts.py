"""Starting points for chains: EM solutions, spread out to about twice the posterior's width."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.optimize import linear_sum_assignment

from numpyro_watson.bayes.problem import Problem
from numpyro_watson.distributions.draws import as_normal, uniforms
from numpyro_watson.families.components import Parameters, take, with_uniform
from numpyro_watson.fit.mixture import fit_each
from numpyro_watson.fit.options import Options
from numpyro_watson.fit.results import as_parameters
from numpyro_watson.fit.selection import compare, padded_fit
from numpyro_watson.geometry import log_sphere_area
from numpyro_watson.runtime.host import namespace, to_host
from numpyro_watson.runtime.programs import LITTLE, Constant, compiled
from numpyro_watson.tracing import for_platform, is_traced

_DISPERSION = 4.0  # in variance
_NEGLIGIBLE_BIC = 20.0  # an EM solution this far behind the best has about e^−10 of its mass
_CHANCE_GAIN = 2.0  # in log-likelihood for each parameter, beyond what a fit gains from noise
_IMPOSSIBLE = -1e6  # stands for the log prior density of a value that the prior rules out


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
    model = Constant(problem.without_rows())
    return compiled(_disperse, LITTLE)(spread_key, model, solutions, problem.num_observations)


def rules_out_girdles(key: Array, problem: Problem) -> bool:
    """Whether a fit that may have either sign has only caps, and clear ones."""
    size, options = problem.num_components, Options(progress_bar=False, **problem.options, tol=1e-6)
    (fit,) = to_host(list(fit_each(key, problem.source, "num_components", (size,), options)))
    if not fit.converged and fit.num_iter < options.max_iter:
        raise ValueError(
            "the sparse x may hold a girdle, but its axis could not be found; pass "
            'kind="bipolar" if there are only caps, or else x.toarray()'
        )
    gain = fit.log_likelihood + problem.num_observations * log_sphere_area(problem.dim)
    is_clear = gain > _NEGLIGIBLE_BIC + _CHANCE_GAIN * problem.family.num_parameters(size)
    return bool(is_clear and np.all(fit.concentration >= 0))


def split_key(key: Array, number: int) -> list[Array]:
    """``jax.random.split``, as a list, and quicker to compile."""
    return compiled(_split, LITTLE, 1)(key, number)


def _split(key: Array, number: int) -> list[Array]:
    return list(jax.random.split(key, number))


def _search(key: Array, problem: Problem) -> tuple[Parameters, Any]:
    """One chain's EM solution and its BIC, which is infinite if the solution is degenerate."""
    size = problem.num_components
    # Under a sparse prior, a cluster that EM has split takes very many sweeps to join again. So
    # BIC chooses how many components start with rows.
    sizes = tuple(range(1, size + 1)) if problem.is_sparse else (size,)
    options = Options(progress_bar=False, **problem.options, tol=1e-6)
    fits = to_host(list(fit_each(key, problem.source, "num_components", sizes, options)))
    _, best = compare(fits, "bic")
    fit = jax.tree.map(lambda leaf: leaf[best], _stacked([padded_fit(f, size) for f in fits]))
    bic = namespace(fit).where(fit.degenerate, np.inf, fit.bic)
    return _in_priors_order(problem, as_parameters(fit)), bic


def _stacked(trees: list[Any]) -> Any:
    return jax.tree.map(lambda *leaves: namespace(leaves).stack(leaves), *trees)


def _disperse(key: Array, model: Constant, solutions: Parameters, num_rows: Array) -> Parameters:
    """Move each chain's solution about as far as a posterior draw from fewer rows would lie."""
    problem: Problem = model.value
    own = np.s_[: problem.num_components]

    @for_platform
    def disperse(key: Array, fit: Parameters) -> Parameters:
        (key,), (levels,) = uniforms(key, fit.weights.dtype, fit.weights.shape)
        rows = fit.weights * (num_rows / _DISPERSION)
        weights = (rows + 0.1) * jnp.exp(as_normal(levels) / jnp.sqrt(rows + 4))
        weights /= jnp.sum(weights)
        sites = problem.parts.disperse(
            key, problem.family, problem.priors, take(fit, own), rows[own]
        )
        law = problem.parts.components(sites)._replace(weights=weights[own])
        return with_uniform(law, weights[-1]) if problem.background else law

    return jax.vmap(disperse)(jax.random.split(key, len(solutions.weights)), solutions)


def _in_priors_order(problem: Problem, fit: Parameters) -> Parameters:
    """Give each component to the prior that suits it, where components have their own."""
    if is_traced(fit, problem.weights_prior, problem.priors) or problem.is_exchangeable:
        return fit
    places = np.arange(problem.num_places)
    components = take(fit, places[: problem.num_components])
    suits = compiled(_log_priors, LITTLE)(Constant(problem.without_rows()), components)
    _, order = linear_sum_assignment(np.asarray(suits).T, maximize=True)
    return take(fit, np.r_[order, places[len(order) :]])


def _log_priors(model: Constant, fit: Parameters) -> Array:
    """Of each component (K, K) under each place's priors."""
    problem: Problem = model.value
    size = problem.num_components
    alpha = jnp.atleast_1d(getattr(problem.weights_prior, "concentration", 1))[:size]
    total = alpha * jnp.log(fit.weights[:, None] + 1e-6)
    for name, values in problem.parts.sites(fit).items():
        prior, value = problem.priors[name], values[:, None]
        found = prior.log_prob(value)
        total += jnp.where(prior.support(value) & jnp.isfinite(found), found, _IMPOSSIBLE)
    return jnp.broadcast_to(total, (size, size))
