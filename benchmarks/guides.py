"""The width of a guide's 95% cones, as a multiple of those from a long run of the Gibbs sampler.

Each guide takes 4,000 steps of Adam, at a rate that falls from 0.05, with one particle.
"""

import argparse
from typing import Any

import jax
import numpy as np
import numpyro
from numpyro.infer import SVI, Trace_ELBO, init_to_uniform, init_to_value
from numpyro.infer.autoguide import AutoNormal
from workloads import Workload, draw

import numpyro_watson as nw

CASES = [
    (Workload(20, 3, (5,)), "at random"),
    (Workload(1000, 3, (100,)), "at random"),
    (Workload(500, 30, (100,)), "at random"),
    (Workload(10**4, 3, (10**4,)), "at random"),
    (Workload(10**4, 3, (10**4,)), "at the fit"),
    (Workload(600, 3, (30, 50, 80)), "at the fit"),
]
GUIDES = nw.AutoWatson, AutoNormal


def at_the_fit(x: np.ndarray, size: int) -> Any:
    fit = nw.fit_mixture(jax.random.key(0), x, size, kind="bipolar")
    sites = "weights", "loc", "concentration"
    return init_to_value(values={name: getattr(fit, name) for name in sites})


def ratios(make: Any, start: Any, x: np.ndarray, exact: nw.AxisSummary, seeds: int) -> np.ndarray:
    """One for each seed and component."""
    size = len(exact.loc)
    found = []
    for key in jax.random.split(jax.random.key(0), seeds):
        guide = make(nw.mixture_model, init_loc_fn=start)
        optimiser = numpyro.optim.Adam(lambda step: 0.05 * 0.9985**step)
        svi = SVI(nw.mixture_model, guide, optimiser, Trace_ELBO())
        params = svi.run(key, 4000, x, size, kind="bipolar", progress_bar=False).params
        draws = guide.sample_posterior(key, params, sample_shape=(1, 20_000))["loc"]
        loc, cones = nw.summarize_axes(draws)
        found.append(cones / exact.cone_degrees[np.abs(loc @ exact.loc.T).argmax(axis=1)])
    return np.array(found)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=3)
    seeds = parser.parse_args().seeds
    for workload, start in CASES:
        x, size = draw(workload)[0], len(workload.concentration)
        options = {"kind": "bipolar", "num_samples": 5000, "progress_bar": False}
        exact = nw.sample_posterior(jax.random.key(0), x, size, **options).axes()
        strategy = init_to_uniform if start == "at random" else at_the_fit(x, size)
        for make in GUIDES:
            found = ratios(make, strategy, x, exact, seeds)
            print(*workload, start, make.__name__, f"{found.min():.2f} to {found.max():.2f}")
        jax.clear_caches()


if __name__ == "__main__":
    main()
