"""Effective draws a second from the Gibbs kernel and from NUTS, on the same mixture posteriors.

The figure is the smallest ESS over all weights, κ and axis coordinates, after alignment. Both
samplers start from the same points, and are timed with their warm-up, once compiled.

With --overlap, it is the weights' ESS in the default call, on tables of two caps that overlap.
"""

import argparse
import time
from unittest import mock

import jax
import numpy as np
from workloads import Workload, draw, draw_overlapping

import numpyro_watson as nw
from numpyro_watson.bayes.convergence import mixing
from numpyro_watson.bayes.problem import set_up
from numpyro_watson.bayes.samplers.chains import run_chains
from numpyro_watson.bayes.samplers.sampling import assess
from numpyro_watson.bayes.samplers.starts import chain_starts
from numpyro_watson.families.watson import priors as coordinates

WORKLOADS = [Workload(5000, 3, (-50, 20, 50, 100)), Workload(5000, 30, (20, 30, 40, 50, 60))]
SAMPLERS = ["gibbs", "nuts", "uncharted"]  # the last is NUTS with the default transform
NUM_CHAINS = 2
REPEATS = 3  # of the same chains; the shortest time counts
SETTINGS = {"num_chains": 1, "num_warmup": 500, "num_samples": 1000, "progress_bar": False}


def race(workload: Workload, samplers: list[str]) -> None:
    problem = set_up(draw(workload)[0], len(workload.concentration))
    starts = chain_starts(jax.random.key(0), problem, NUM_CHAINS)
    chains = [
        (jax.random.key(i + 1), jax.tree.map(lambda leaf, i=i: leaf[i : i + 1], starts))
        for i in range(NUM_CHAINS)
    ]
    rates = []
    for sampler in samplers:
        began = time.perf_counter()
        run = jax.jit(lambda key, start, s=sampler: run_chains(key, problem, s, start, **SETTINGS))
        least = np.inf if sampler == "uncharted" else coordinates._MIN_PRECISION_PER_DIM
        with mock.patch.object(coordinates, "_MIN_PRECISION_PER_DIM", least):
            jax.clear_caches()
            compiled = run.lower(*chains[0]).compile()
        compiling, seconds = time.perf_counter() - began, np.inf
        for _ in range(REPEATS):
            began = time.perf_counter()
            results = jax.block_until_ready([compiled(*chain) for chain in chains])
            seconds = min(seconds, time.perf_counter() - began)
        draws, diverging = jax.tree.map(lambda *parts: np.concatenate(parts), *results)
        posterior, faults = assess(problem, draws, diverging, sampler)
        ess = min(mixing(values)[0] for values in posterior.samples.values())
        rates.append(ess / seconds)
        print(
            f"{workload.num_rows} x {workload.dim:<3} {sampler:9} {ess:6.0f} {seconds:8.2f}"
            f" {rates[-1]:8.1f} {compiling:10.1f}",
            *faults,
            flush=True,
        )
    for sampler, rate in zip(samplers[1:], rates[1:], strict=True):
        print(f"{samplers[0]} / {sampler}: {rates[0] / rate:.1f}")


def overlap(num_tables: int) -> None:
    sizes = []
    for seed in range(num_tables):
        x = draw_overlapping(seed)
        posterior = nw.sample_posterior(jax.random.key(seed), x, 2, progress_bar=False)
        sizes.append(round(mixing(posterior.samples["weights"])[0]))
    print("the weights' ESS in 4,000 draws:", *sorted(sizes), f"median {np.median(sizes):.0f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samplers", nargs="+", choices=SAMPLERS, default=SAMPLERS)
    parser.add_argument("--float64", action="store_true")
    parser.add_argument("--overlap", type=int, metavar="TABLES")
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", arguments.float64)
    if arguments.overlap:
        return overlap(arguments.overlap)
    print("table      sampler      ESS  seconds    ESS/s  compiling")
    for workload in WORKLOADS:
        race(workload, arguments.samplers)


if __name__ == "__main__":
    main()
