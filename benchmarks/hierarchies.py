"""A hierarchy of axes by each route: what NUTS gets, what a guide says, and a gradient's cost.

There are 30 groups of 2 to 7 rows, with κ = 10 within them and τ = 100 between them. The figure for
NUTS is the ESS of log τ for 1,000 gradients after warm-up, which does not depend on the machine.
"""

import argparse
from functools import partial
from typing import Any

import jax
import numpy as np
import numpyro
from calibration import NUM_RANKS, p_values
from numpyro.diagnostics import effective_sample_size
from numpyro.distributions import LogNormal
from numpyro.infer import MCMC, NUTS, SVI, Predictive, Trace_ELBO
from timing import least_seconds

import numpyro_watson as nw

AXIS = np.array([0.6, 0, 0.8])


def table(seed: int, num_groups: int = 30) -> tuple[np.ndarray, np.ndarray]:
    groups = np.repeat(range(num_groups), np.random.default_rng(seed).integers(2, 8, num_groups))
    x = nw.GroupedWatson(AXIS, 100.0, 10.0, groups).sample(jax.random.key(seed))
    return np.asarray(x), groups


def shared_sites() -> tuple[Any, Any, Any]:
    loc = numpyro.sample("loc", nw.ProjectiveUniform(3))
    between = numpyro.sample("between", LogNormal(np.log(100), 1.5))
    return loc, between, numpyro.sample("within", nw.ConcentrationPrior(3, "bipolar"))


def latent(x: np.ndarray, groups: np.ndarray) -> None:
    loc, between, within = shared_sites()
    with numpyro.plate("groups", int(groups.max()) + 1):
        axes = numpyro.sample("axes", nw.Watson(loc, between))
    with numpyro.plate("rows", len(x)):
        numpyro.sample("x", nw.Watson(axes[groups], within), obs=x)


def integrated(x: np.ndarray, groups: np.ndarray) -> None:
    numpyro.sample("x", nw.GroupedWatson(*shared_sites(), groups), obs=x)


ROUTES = {
    "as first written": (latent, {}),
    "AxisReparam": (latent, {"loc": nw.AxisReparam(), "axes": nw.AxisReparam()}),
    "WatsonReparam": (latent, {"axes": nw.WatsonReparam()}),
    "WatsonReparam, AxisReparam": (latent, {"loc": nw.AxisReparam(), "axes": nw.WatsonReparam()}),
    "GroupedWatson": (integrated, {}),
    "GroupedWatson, AxisReparam": (integrated, {"loc": nw.AxisReparam()}),
}


def by_nuts(route: str, seed: int, draws: int) -> tuple[float, int, np.ndarray]:
    """The ESS in 1,000 gradients, the divergences, and the draws of τ."""
    kernel = NUTS(numpyro.handlers.reparam(*ROUTES[route]))
    mcmc = MCMC(kernel, num_warmup=1000, num_samples=draws, progress_bar=False)
    mcmc.run(jax.random.key(seed), *table(seed), extra_fields=["num_steps"])
    between, fields = np.asarray(mcmc.get_samples()["between"], float), mcmc.get_extra_fields()
    ess = effective_sample_size(np.log(between)[None])
    return 1000 * ess / int(fields["num_steps"].sum()), int(fields["diverging"].sum()), between


def calibration(route: str, replicates: int, thinning: int = 15) -> np.ndarray:
    """Talts's test on eight groups: a p-value for the ranks of τ, κ and the axis."""
    groups, kernel = table(0, 8)[1], NUTS(numpyro.handlers.reparam(*ROUTES[route]))
    draws = {"num_samples": (NUM_RANKS - 1) * thinning, "thinning": thinning}

    def quantities(sites: dict[str, Any]) -> Any:
        return jax.numpy.stack([sites["between"], sites["within"], sites["loc"][:, 0] ** 2], axis=1)

    def replicate(keys: Any) -> Any:
        truth = Predictive(integrated, num_samples=1)(keys[0], None, groups)
        mcmc = MCMC(kernel, num_warmup=300, progress_bar=False, **draws)
        mcmc.run(keys[1], truth["x"][0], groups)
        return (quantities(mcmc.get_samples()) < quantities(truth)).sum(axis=0)

    keys = jax.random.split(jax.random.key(0), (replicates, 2))
    return p_values(np.asarray(jax.lax.map(replicate, keys)))


def by_guide(model: Any, seed: int) -> np.ndarray:
    model = partial(model, *table(seed))
    guide, rate = nw.AutoWatson(model), lambda step: 0.05 * 0.9985**step
    svi = SVI(model, guide, numpyro.optim.Adam(rate), Trace_ELBO())
    params = svi.run(jax.random.key(seed), 4000, progress_bar=False).params
    return np.asarray(guide.quantiles(params, [0.05, 0.5, 0.95])["between"])


def gradient_times() -> None:
    print("groups, rows in each, and a gradient's ms")
    for num_groups, each in [(1000, 5), (1000, 1000), (10_000, 5), (100_000, 5)]:
        groups = np.repeat(range(num_groups), each)
        x = np.asarray(nw.GroupedWatson(AXIS, 100.0, 10.0, groups).sample(jax.random.key(0)))

        def log_density(parts: Any, groups: Any = groups, x: Any = x) -> Any:
            return nw.GroupedWatson(*parts, groups).log_prob(x)

        gradient = partial(jax.jit(jax.grad(log_density)), (AXIS, 100.0, 10.0))
        print(num_groups, each, f"{1000 * least_seconds(gradient)[0]:.3g}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--draws", type=int, default=3000)
    parser.add_argument("--routes", nargs="+", choices=ROUTES, default=list(ROUTES))
    parser.add_argument("--times", action="store_true", help="time the gradient, and no more")
    parser.add_argument("--calibrate", type=int, help="calibrate on so many tables, and no more")
    arguments = parser.parse_args()
    if arguments.times:
        return gradient_times()
    if arguments.calibrate:
        for route in "GroupedWatson", "WatsonReparam":
            print(route, calibration(route, arguments.calibrate).round(3), flush=True)
        return None
    print(f"{'':30}ESS in 1,000 gradients (divergences); τ's 5, 50 and 95% in the first table")
    for route in arguments.routes:
        runs = [by_nuts(route, seed, arguments.draws) for seed in range(arguments.seeds)]
        cells = (f"{ess:6.1f} ({diverged})" for ess, diverged, _ in runs)
        print(f"{route:28}", *cells, np.quantile(runs[0][2], [0.05, 0.5, 0.95]).round(), flush=True)
    for name, model in [("latent axes", latent), ("GroupedWatson", integrated)]:
        print(f"AutoWatson with {name}:", by_guide(model, 0).round(), flush=True)


if __name__ == "__main__":
    main()
