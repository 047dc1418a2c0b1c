"""Gibbs and NUTS in the form that `run_chains` drives: the table is an argument, not a constant.

NumPyro's ``MCMC`` compiles a model with its data inside, and so again for every call.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jax import Array
from numpyro.distributions import biject_to
from numpyro.infer import NUTS
from numpyro.infer.util import potential_energy

from numpyro_watson.bayes.gibbs.classes import Classes, Observations
from numpyro_watson.bayes.gibbs.sweep import GibbsState, sweep
from numpyro_watson.bayes.likelihoods import WeightedRows
from numpyro_watson.bayes.models import sample_parameters
from numpyro_watson.bayes.problem import SITES, Problem
from numpyro_watson.families.watson_density import Parameters
from numpyro_watson.runtime.constants import Constant

Draw = tuple[Parameters, Array]  # and whether its transition diverged


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Gibbs:
    priors: Constant  # a `Problem` without its rows

    @staticmethod
    def table(x: Any) -> Observations:
        rows = WeightedRows.padded(x)
        return Observations.of(rows.x, rows.weight > 0)

    def begin(self, table: Observations, key: Array, start: Parameters) -> GibbsState:
        z = {name: leaf.astype(table.x.dtype) for name, leaf in zip(SITES, start, strict=True)}
        return GibbsState(z, Classes.unknown(table.x, len(start.kappa)), key)

    def step(self, table: Observations, state: GibbsState) -> tuple[GibbsState, Draw]:
        state = sweep(self.priors.value, table, state)
        return state, (Parameters(*(state.z[name] for name in SITES)), jnp.bool(False))


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Nuts:
    priors: Constant
    num_warmup: int

    def table(self, x: Any) -> WeightedRows:
        is_single = self.priors.value.num_components == 1
        return WeightedRows.for_one_law(x) if is_single else WeightedRows.padded(x)

    def begin(self, table: WeightedRows, key: Array, start: Parameters) -> Any:
        values = dict(zip(SITES, start, strict=True))
        z = {name: to.inv(values[name].astype(float)) for name, to in self._transforms().items()}
        return self._kernel(table).init(key, self.num_warmup, z)

    def step(self, table: WeightedRows, state: Any) -> tuple[Any, Draw]:
        kernel = self._kernel(table)
        kernel.init(state.rng_key, self.num_warmup, state.z)  # sets it up; the result is unused
        state = kernel.sample(state, (), {})
        values = {name: to(state.z[name]) for name, to in self._transforms().items()}
        values.setdefault("weights", np.ones(1, values["loc"].dtype))
        return state, (Parameters(*(values[name] for name in SITES)), state.diverging)

    def _transforms(self) -> dict[str, Any]:
        problem: Problem = self.priors.value
        latent = SITES[problem.num_components == 1 :]
        return {name: biject_to(getattr(problem, f"{name}_prior").support) for name in latent}

    def _kernel(self, table: WeightedRows) -> NUTS:
        def model() -> None:
            numpyro.factor("x", table.log_likelihood(sample_parameters(self.priors.value)))

        return NUTS(potential_fn=lambda z: potential_energy(model, (), {}, z))
