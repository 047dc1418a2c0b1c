"""What NUTS gets from 1,000 gradients in a user's own model, with and without `AxisReparam`.

The figure is the least ESS over κ and the aligned axis's coordinates, for 1,000 gradients after
warm-up. It does not depend on the machine's speed. Each seed draws a table and runs one chain.

With --oval, the unknown is a Bingham matrix, and the ESS is the least among its entries.
"""

import argparse
from typing import Any

import jax
import numpy as np
import numpyro
from numpyro.diagnostics import effective_sample_size
from numpyro.distributions import Normal
from numpyro.infer import MCMC, NUTS

import numpyro_watson as nw

CASES = [
    (2, 3, 1),
    (3, 10, 3),
    (3, 1000, 100),
    (30, 500, 100),
    (3, 10**4, 10**4),
    (300, 2000, 1000),
]
METHODS = ("default", "no arguments", "about a fit")
OVAL_METHODS = ("Normal", "BinghamPrior", "BinghamPrior, dense")


def model(x: Any) -> None:
    axis = numpyro.sample("axis", nw.ProjectiveUniform(x.shape[1]))
    kappa = numpyro.sample("kappa", nw.ConcentrationPrior(x.shape[1], "bipolar"))
    with numpyro.plate("rows", len(x)):
        numpyro.sample("x", nw.Watson(axis, kappa), obs=x)


def reparameterised(method: str, x: Any) -> Any:
    if method == "default":
        return model
    reparam = nw.AxisReparam()
    if method == "about a fit":
        fit = nw.fit_watson(x, kind="bipolar")
        reparam = nw.AxisReparam(fit.loc, (2 * len(x) * fit.concentration) ** -0.5)
    return numpyro.handlers.reparam(model, {"axis": reparam})


def measure(method: str, case: tuple[int, int, int], seed: int, draws: int) -> tuple[float, int]:
    """The least ESS in 1,000 gradients, and the divergences."""
    dim, num_rows, kappa = case
    axis_key, rows_key, chain_key = jax.random.split(jax.random.key(seed), 3)
    x = nw.Watson(nw.ProjectiveUniform(dim).sample(axis_key), kappa).sample(rows_key, (num_rows,))
    kernel = NUTS(reparameterised(method, x))
    mcmc = MCMC(kernel, num_warmup=500, num_samples=draws, progress_bar=False)
    mcmc.run(chain_key, x, extra_fields=["num_steps"])
    samples, fields = mcmc.get_samples(group_by_chain=True), mcmc.get_extra_fields()
    values = nw.align_axes(samples["axis"]), np.asarray(samples["kappa"])
    ess = min(np.abs(effective_sample_size(value.astype(float))).min() for value in values)
    return 1000 * ess / int(fields["num_steps"].sum()), int(fields["diverging"].sum())


def measure_oval(method: str, seed: int, draws: int) -> tuple[Any, np.ndarray, float]:
    """Return 60 rows of a tilted oval, draws of its matrix, and their ESS in 1,000 gradients."""
    axes = np.linalg.qr(np.random.default_rng(seed).normal(size=(3, 3)))[0]
    rows_key, chain_key = jax.random.split(jax.random.key(seed))
    x = nw.Bingham((axes * [0, -10, -90]) @ axes.T).sample(rows_key, (60,))
    prior = Normal(0, 100).expand([3, 3]).to_event() if method == "Normal" else nw.BinghamPrior(3)

    def model() -> None:
        numpyro.sample("x", nw.Bingham(numpyro.sample("matrix", prior)), obs=x)

    kernel = NUTS(model, dense_mass=method.endswith("dense"))
    mcmc = MCMC(kernel, num_warmup=500, num_samples=draws, progress_bar=False)
    mcmc.run(chain_key, extra_fields=["num_steps"])
    matrix = np.asarray(mcmc.get_samples(group_by_chain=True)["matrix"], float)
    matrix = (matrix + matrix.mT) / 2
    matrix -= np.trace(matrix, axis1=2, axis2=3)[..., None, None] * np.eye(3) / 3
    ess = np.abs(effective_sample_size(matrix)).min()
    return x, matrix, 1000 * ess / int(mcmc.get_extra_fields()["num_steps"].sum())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=METHODS)
    parser.add_argument("--cases", nargs="+", type=int, default=range(len(CASES)), help="places")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--draws", type=int, default=1000)
    parser.add_argument("--float64", action="store_true")
    parser.add_argument("--oval", action="store_true")
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", arguments.float64)
    if arguments.oval:
        for method in OVAL_METHODS:
            rates = (measure_oval(method, s, arguments.draws)[2] for s in range(arguments.seeds))
            print(f"{method:22}", *(f"{rate:8.3g}" for rate in rates), flush=True)
        return
    print("p, n, κ               method        ESS in 1,000 gradients (divergences), by seed")
    for case in (CASES[place] for place in arguments.cases):
        for method in arguments.methods:
            results = [measure(method, case, s, arguments.draws) for s in range(arguments.seeds)]
            cells = (f"{rate:8.3g} ({diverged})" for rate, diverged in results)
            print(f"{case!s:22}{method:14}", *cells, flush=True)
            jax.clear_caches()


if __name__ == "__main__":
    main()
