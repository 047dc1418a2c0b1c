"""The width of a guide's 95% cones, as a multiple of those from a long run of the Gibbs sampler.

For a Bingham posterior whose widths range over 10 to 1, it gives every width over the exact one.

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
OPTIMISER = numpyro.optim.Adam(lambda step: 0.05 * 0.9985**step)
OVALS = [(3, 0.03), (3, 0.003), (30, 0.03)]  # p, and the greatest deviation in radians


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
        svi = SVI(nw.mixture_model, guide, OPTIMISER, Trace_ELBO())
        params = svi.run(key, 4000, x, size, kind="bipolar", progress_bar=False).params
        draws = guide.sample_posterior(key, params, sample_shape=(1, 20_000))["loc"]
        loc, cones = nw.summarize_axes(draws)
        found.append(cones / exact.cone_degrees[np.abs(loc @ exact.loc.T).argmax(axis=1)])
    return np.array(found)


def oval_ratios(dim: int, deviation: float, seed: int) -> np.ndarray:
    """One for each direction across the axis."""
    frame = np.linalg.qr(np.random.default_rng(seed).normal(size=(dim, dim)))[0]
    exact = deviation * np.geomspace(1, 0.1, dim - 1)
    law, key = nw.Bingham.from_axes(frame, np.r_[0, -0.5 / exact**2]), jax.random.key(seed)

    def model() -> None:
        numpyro.sample("axis", law)

    guide = nw.AutoWatson(model)
    params = SVI(model, guide, OPTIMISER, Trace_ELBO()).run(key, 4000, progress_bar=False).params
    draws = guide.sample_posterior(key, params, sample_shape=(20_000,))["axis"]
    return np.std(nw.align_axes(draws) @ frame[1:].T, axis=0) / exact


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=3)
    seeds = parser.parse_args().seeds
    for oval in OVALS:
        found = np.array([oval_ratios(*oval, seed) for seed in range(seeds)])
        print("oval", *oval, f"{found.min():.2f} to {found.max():.2f}", flush=True)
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
