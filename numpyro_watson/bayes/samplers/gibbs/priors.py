"""The priors on the axes and on κ, as the Gibbs sampler's updates read them.

Each component may have a prior of its own, so the functions take the components' indices, `places`.
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array

from numpyro_watson.bayes.models.problem import Problem, unexpanded
from numpyro_watson.distributions import Watson
from numpyro_watson.families.components import MAX_CONCENTRATION
from numpyro_watson.geometry import normalize
from numpyro_watson.inputs.checks import is_traced


def is_allowed(problem: Problem, kappa: Array) -> Array:
    """Whether the sampler may visit κ (..., K): inside its prior's support and the limit."""
    return problem.priors["concentration"].support(kappa) & (jnp.abs(kappa) <= MAX_CONCENTRATION)


def log_kappa_prior(problem: Problem, places: Array, kappa: Array) -> Array:
    """Return the log prior densities of `kappa` (..., m), which are −∞ where it is not allowed."""
    prior = problem.priors["concentration"]

    def log_prob(kappa: Array) -> Array:
        return jnp.where(is_allowed(problem, kappa), prior.log_prob(kappa), -jnp.inf)

    return _own(log_prob, places, kappa) if prior.batch_shape else log_prob(kappa)


def _own(function: Callable[[Array], Array], places: Array, values: Array) -> Array:
    """Evaluate all K priors at each of `values` (..., m), and keep that of its own component."""
    return function(values[..., None])[..., np.arange(len(places)), places]


def axis_prior(problem: Problem, places: Array, like: Array) -> tuple[Array, Array] | None:
    """Return the axes (m, p) and κ (m,) of Watson priors, in `like`'s type, or None if uniform."""
    prior, size = unexpanded(problem.priors["loc"]), problem.num_components
    if not isinstance(prior, Watson):
        return None
    loc = jnp.broadcast_to(normalize(jnp.asarray(prior.loc)), (size, problem.dim))
    kappa = jnp.broadcast_to(prior.concentration, (size,))
    return loc[places].astype(like.dtype), kappa[places].astype(like.dtype)


def log_axis_prior(problem: Problem, places: Array, loc: Array) -> Array | float:
    """Return the log prior densities of `loc` (..., m, p), up to a constant for each component."""
    if (prior := axis_prior(problem, places, loc)) is None:
        return 0.0
    return prior[1] * jnp.sum(prior[0] * loc, axis=-1) ** 2


def has_only_caps(problem: Problem) -> bool:
    """Whether no κ can be negative, neither a component's nor that of a prior on an axis."""
    kappa = getattr(unexpanded(problem.priors["loc"]), "concentration", 0)
    return problem.kind == "bipolar" and not is_traced(kappa) and np.min(kappa) >= 0
