"""Simulation-based calibration of the mixtures' samplers (Talts et al., 2018).

Parameters are drawn from the priors and rows from the model. If a sampler is right, the
true value's rank among its posterior draws is uniform. The quantities ranked ignore labels, signs
and phases. Chains start as in ``sample_posterior``, from the rows alone. "tempering" is one run of
``select_posterior``.
"""

import argparse
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import LogNormal
from numpyro.infer import Predictive
from scipy.stats import chisquare

import numpyro_watson as nw
from numpyro_watson.bayes.problem import Problem, set_up
from numpyro_watson.bayes.samplers.chains import run_chains
from numpyro_watson.bayes.samplers.tempering import Tempering
from numpyro_watson.bayes.sites import law_of, pooled
from numpyro_watson.bayes.table import Table, mixture_log_density
from numpyro_watson.families.components import Parameters
from numpyro_watson.tables.rows import dense_rows

NUM_RANKS = 20
NUM_BINS = 5
QUANTITIES = ("log-lik", "kappa", "axis", "density", "weights")


class Case(NamedTuple):
    sampler: str
    num_components: int
    kind: str
    dim: int = 3
    num_rows: int = 30
    background: bool = False
    overlapping: bool = False  # under priors that make caps broad and close together
    family: str = "watson"
    rank: int | None = None


CASES = [
    case
    for sampler in ("gibbs", "nuts")
    for case in (
        Case(sampler, 1, "auto"),
        Case(sampler, 1, "bipolar", 10),
        Case(sampler, 2, "bipolar"),
        Case(sampler, 2, "auto"),
        Case(sampler, 2, "bipolar", background=True),
        Case(sampler, 2, "bipolar", num_rows=120, overlapping=True),
    )
] + [
    # Above 12 columns, Gibbs updates a cap with no matrix.
    Case("gibbs", 1, "bipolar", 40, 20),
    Case("gibbs", 2, "bipolar", 16, 60, background=True),
    Case("gibbs", 2, "auto", 14, 100),
    Case("gibbs", 2, "bipolar", 14, 120, overlapping=True),
    Case("nuts", 1, "auto", family="bingham"),
    Case("nuts", 2, "auto", background=True, family="bingham"),
    Case("nuts", 1, "bipolar", family="complex_watson"),
    Case("nuts", 2, "bipolar", background=True, family="complex_watson"),
    Case("nuts", 2, "auto", num_rows=60, family="angular_gaussian"),
    Case("nuts", 1, "auto", 6, family="angular_gaussian", rank=2),
    Case("nuts", 1, "auto", family="complex_angular_gaussian"),
    Case("nuts", 1, "auto", 4, family="complex_angular_gaussian", rank=2),
    Case("tempering", 2, "auto"),
    Case("tempering", 2, "bipolar", 10, background=True),
    Case("tempering", 2, "bipolar", family="complex_watson"),
]


def model_options(case: Case) -> dict[str, Any]:
    options: dict[str, Any] = {
        "kind": case.kind,
        "background": case.background,
        "family": case.family,
        "rank": case.rank,
    }
    if case.overlapping:
        options["loc_prior"] = nw.Watson(np.eye(case.dim)[0], 2.0 * case.dim)
        options["concentration_prior"] = LogNormal(2.0 + np.log(case.dim / 3), 0.4)
    return options


def quantities(components: Parameters, problem: Problem) -> Array:
    (weights, loc, kappa, _), family = components, problem.family
    kappa = kappa.reshape(len(weights), -1)[:, family.free_concentrations[-1]]
    point = dense_rows(jnp.eye(family.dim)[:, -1:], family.num_parts)
    values = [
        Table.of(problem.source).log_likelihood(family, components),
        weights @ jnp.arcsinh(kappa / family.dim),
        (weights * (kappa != 0)) @ abs(loc[:, 0]) ** 2,  # a background has no axis
        mixture_log_density(family, components, point)[0],
        weights @ weights,
    ]
    return jnp.stack(values if len(weights) > 1 else values[:-1])


def ranks(case: Case, replicates: int, num_warmup: int, thinning: int) -> tuple[np.ndarray, float]:
    """Ranks (replicate, quantity) from 0 to NUM_RANKS − 1, and the share of divergences."""
    options = model_options(case)

    def simulate(key: Array) -> dict[str, Array]:
        prior, shape = Predictive(nw.mixture_model, num_samples=1), (case.num_rows, case.dim)
        truth = prior(key, None, case.num_components, shape=shape, **options)
        return {name: value[0] for name, value in truth.items()}

    def rank(truth: dict[str, Array], draws: dict[str, Array]) -> Array:
        problem = set_up(truth["x"], case.num_components, **options)
        sampled = jax.vmap(lambda law: quantities(law, problem))(pooled(draws))
        return jnp.sum(sampled < quantities(law_of(truth), problem), axis=0)

    def by_chain(key: Array) -> tuple[Array, Array]:
        prior_key, run_key = jax.random.split(key)
        problem = set_up((truth := simulate(prior_key))["x"], case.num_components, **options)
        sizes = {"num_warmup": num_warmup, "num_samples": (NUM_RANKS - 1) * thinning}
        run = run_chains(run_key, problem, case.sampler, num_chains=1, **sizes)
        draws, diverging = jax.tree.map(lambda leaf: leaf[:, thinning - 1 :: thinning], run)
        return rank(truth, draws), diverging

    def by_tempering(seed: int) -> tuple[dict[str, Array], dict[str, Array]]:
        truth = compiled_simulate(jax.random.key(seed))
        problem = set_up(np.asarray(truth["x"]), case.num_components, has_rivals=True, **options)
        run = Tempering(problem, 128).run(np.random.default_rng(seed), np.ones(problem.num_places))
        return truth, {name: v[None, ::7] for name, v in run.draws.items()}

    if case.sampler == "tempering":
        compiled_simulate, compiled_rank = jax.jit(simulate), jax.jit(rank)
        return np.array([compiled_rank(*by_tempering(seed)) for seed in range(replicates)]), 0.0
    keys = jax.random.split(jax.random.key(0), replicates)
    found, diverging = jax.jit(lambda keys: jax.lax.map(by_chain, keys))(keys)
    return np.asarray(found), float(diverging.mean())


def p_values(found: np.ndarray) -> np.ndarray:
    """A χ² test of uniformity for each quantity."""
    counts = [np.histogram(column, NUM_BINS, (0, NUM_RANKS))[0] for column in found.T]
    return chisquare(counts, axis=1).pvalue


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=500)
    parser.add_argument("--samplers", nargs="+", default=["gibbs", "nuts", "tempering"])
    parser.add_argument("--cases", nargs="+", type=int, help="their numbers, from 0")
    parser.add_argument("--float64", action="store_true")
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", arguments.float64)
    print("sampler K kind     p  diverged  p-values:", *QUANTITIES)
    for case in [CASES[number] for number in arguments.cases or range(len(CASES))]:
        if case.sampler in arguments.samplers:
            thinning = 50 if case.sampler == "gibbs" else 10
            found, diverged = ranks(case, arguments.replicates, 200, thinning)
            print(
                f"{case.sampler:9} {case.num_components} {case.kind:7} {case.dim:2}",
                f"{diverged:9.2%}",
                *(f"{p:8.2g}" for p in p_values(found)),
                case.family,
                "background" * case.background + "overlapping" * case.overlapping,
                flush=True,
            )


if __name__ == "__main__":
    main()
