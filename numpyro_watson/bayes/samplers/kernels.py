"""Gibbs and NUTS in the form that `run_chains` drives: the table is an argument, not a constant.

NumPyro's ``MCMC`` compiles a model with its data inside, and so again for every call.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpyro.distributions import biject_to
from numpyro.infer import NUTS

from numpyro_watson.bayes.models.problem import Problem
from numpyro_watson.bayes.models.sites import component_sites, law_of, sites_of, weight_sites
from numpyro_watson.bayes.models.table import Table, is_worth_a_scatter
from numpyro_watson.bayes.samplers.gibbs.observations import Observations
from numpyro_watson.bayes.samplers.gibbs.sweep import Classes, GibbsState, sweep
from numpyro_watson.families.components import Parameters, take
from numpyro_watson.runtime.constants import Constant

Draw = tuple[dict[str, Array], Array]  # by site, and whether its transition diverged

_MIN_GAIN_PER_PARAMETER = 7.0  # in log-likelihood; a surplus component gains about 1


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Gibbs:
    model: Constant  # a `Problem` without its rows

    table = staticmethod(Observations.of)

    def begin(self, table: Observations, key: Array, start: Parameters) -> GibbsState:
        start = jax.tree.map(lambda leaf: leaf.astype(table.rows.dtype), start)
        no_labels = Classes(jnp.zeros(0, jnp.int32))  # no caller reads them
        return GibbsState(sites_of(start, self.model.value.background), no_labels, key)

    def step(self, table: Observations, state: GibbsState) -> tuple[GibbsState, Draw]:
        state = sweep(self.model.value, table, state)
        return state, (state.z, jnp.bool(False))


class NutsState(NamedTuple):
    hmc: Any  # NumPyro's, whose weights include a background's
    transforms: dict[str, Any]  # by latent site, from the numbers that NUTS moves


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Nuts:
    """NumPyro's NUTS, in the coordinates that the family lays out about each chain's start."""

    model: Constant
    num_warmup: int

    @staticmethod
    def table(problem: Problem) -> Table:
        is_single = problem.num_places == 1 and problem.parts.has_sufficient_scatter
        is_shorter = is_single and is_worth_a_scatter(problem.source)
        return (Table.by_scatter if is_shorter else Table.of)(problem.source)

    def begin(self, table: Table, key: Array, start: Parameters) -> NutsState:
        problem: Problem = self.model.value
        start = jax.tree.map(lambda leaf: leaf.astype(jnp.result_type(leaf, jnp.zeros(()))), start)
        components = take(start, np.s_[: problem.num_components])
        rows, is_settled = (
            components.weights * table.weight.sum() + 1,
            _are_all_needed(problem, start, table),
        )
        family, priors, parts = problem.family, problem.priors, problem.parts
        transforms = parts.coordinates(family, priors, components, rows, is_settled)
        if problem.num_places > 1:
            transforms["weights"] = biject_to(problem.weights_prior.support)
        values = parts.sites(components) | {"weights": start.weights}
        z = {name: to.inv(values[name]) for name, to in transforms.items()}
        return NutsState(self._kernel(table, transforms).init(key, self.num_warmup, z), transforms)

    def step(self, table: Table, state: NutsState) -> tuple[NutsState, Draw]:
        kernel, (hmc, transforms) = self._kernel(table, state.transforms), state
        kernel.init(hmc.rng_key, self.num_warmup, hmc.z)  # sets it up; the result is unused
        hmc = kernel.sample(hmc, (), {})
        values = {name: to(hmc.z[name]) for name, to in transforms.items()}
        return NutsState(hmc, transforms), (self._by_site(values), hmc.diverging)

    def _by_site(self, latent: dict[str, Any]) -> dict[str, Any]:
        problem: Problem = self.model.value
        components = problem.parts.components(latent)
        weights = latent.get("weights", np.ones(1, components.kappa.dtype))
        return latent | component_sites(components) | weight_sites(weights, problem.background)

    def _kernel(self, table: Table, transforms: dict[str, Any]) -> NUTS:
        problem: Problem = self.model.value
        priors = problem.priors | {"weights": problem.weights_prior}

        def potential(z: dict[str, Array]) -> Array:
            values, log_prior = {}, jnp.zeros(())
            for name, to in transforms.items():
                values[name] = to(z[name])
                log_prior += jnp.sum(priors[name].log_prob(values[name]))
                log_prior += jnp.sum(to.log_abs_det_jacobian(z[name], values[name]))
            law = law_of(self._by_site(values))
            return -(log_prior + table.log_likelihood(problem.family, law))

        return NUTS(potential_fn=potential)


def _are_all_needed(problem: Problem, start: Parameters, table: Table) -> Array:
    """Whether no component is surplus. If one is, any may come to be empty, and roam its prior."""
    if problem.num_places == 1:
        return jnp.bool(True)

    def without(place: Array) -> Array:
        weights = jnp.where(jnp.arange(problem.num_places) == place, 0, start.weights)
        return table.log_likelihood(problem.family, start._replace(weights=weights / weights.sum()))

    scores = lax.map(without, jnp.arange(-1, problem.num_components))  # the first leaves none out
    least = _MIN_GAIN_PER_PARAMETER * problem.family.num_parameters(1)
    return scores[0] - scores[1:].max() > least
