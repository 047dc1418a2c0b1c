"""Gibbs and NUTS in the form that `run_chains` drives: the table is an argument, not a constant.

NumPyro's ``MCMC`` compiles a model with its data inside, and so again for every call.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import biject_to
from numpyro.infer import NUTS

from numpyro_watson.bayes.models.likelihoods import WeightedRows
from numpyro_watson.bayes.models.problem import Problem
from numpyro_watson.bayes.models.sites import law_of, sites_of
from numpyro_watson.bayes.samplers.axis_coordinates import AxisCoordinates
from numpyro_watson.bayes.samplers.gibbs.classes import Classes, Observations
from numpyro_watson.bayes.samplers.gibbs.sweep import GibbsState, sweep
from numpyro_watson.families.components import Parameters
from numpyro_watson.runtime.constants import Constant

Draw = tuple[dict[str, Array], Array]  # by site, and whether its transition diverged


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Gibbs:
    priors: Constant  # a `Problem` without its rows

    @staticmethod
    def table(x: Any) -> Observations:
        rows = WeightedRows.padded(x)
        return Observations.of(rows.x, rows.weight > 0)

    def begin(self, table: Observations, key: Array, start: Parameters) -> GibbsState:
        problem: Problem = self.priors.value
        z = sites_of(jax.tree.map(lambda a: a.astype(table.x.dtype), start), problem.background)
        return GibbsState(z, Classes.unknown(table.x, problem.num_components), key)

    def step(self, table: Observations, state: GibbsState) -> tuple[GibbsState, Draw]:
        state = sweep(self.priors.value, table, state)
        return state, (state.z, jnp.bool(False))


class NutsState(NamedTuple):
    hmc: Any  # NumPyro's, whose weights include a background's
    axes: AxisCoordinates


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Nuts:
    priors: Constant
    num_warmup: int

    def table(self, x: Any) -> WeightedRows:
        is_single = self.priors.value.num_places == 1
        return WeightedRows.for_one_law(x) if is_single else WeightedRows.padded(x)

    def begin(self, table: WeightedRows, key: Array, start: Parameters) -> NutsState:
        start = jax.tree.map(lambda leaf: leaf.astype(float), start)
        problem: Problem = self.priors.value
        axes = AxisCoordinates.about(problem.family, start, problem.num_components, table)
        values = sites_of(start, problem.background) | {"weights": start.weights}
        z = {name: to.inv(values[name]) for name, to in self._transforms(axes).items()}
        return NutsState(self._kernel(table, axes).init(key, self.num_warmup, z), axes)

    def step(self, table: WeightedRows, state: NutsState) -> tuple[NutsState, Draw]:
        kernel, (hmc, axes) = self._kernel(table, state.axes), state
        kernel.init(hmc.rng_key, self.num_warmup, hmc.z)  # sets it up; the result is unused
        hmc = kernel.sample(hmc, (), {})
        values = {name: to(hmc.z[name]) for name, to in self._transforms(axes).items()}
        return NutsState(hmc, axes), (self._by_site(values), hmc.diverging)

    def _transforms(self, axes: AxisCoordinates) -> dict[str, Any]:
        problem: Problem = self.priors.value
        transforms = {"loc": axes, "concentration": biject_to(problem.concentration_prior.support)}
        if problem.num_places > 1:
            transforms["weights"] = biject_to(problem.weights_prior.support)
        return transforms

    def _by_site(self, values: dict[str, Any]) -> dict[str, Any]:
        weights = values.get("weights", np.ones(1, values["loc"].dtype))
        law = Parameters(weights, values["loc"], values["concentration"])
        return sites_of(law, self.priors.value.background)

    def _kernel(self, table: WeightedRows, axes: AxisCoordinates) -> NUTS:
        def potential(z: dict[str, Array]) -> Array:
            values, log_prior = {}, jnp.zeros(())
            for name, to in self._transforms(axes).items():
                values[name], prior = to(z[name]), getattr(self.priors.value, f"{name}_prior")
                log_prior += jnp.sum(prior.log_prob(values[name]))
                log_prior += jnp.sum(to.log_abs_det_jacobian(z[name], values[name]))
            law = law_of(self._by_site(values))
            return -(log_prior + table.log_likelihood(self.priors.value.family, law))

        return NUTS(potential_fn=potential)
