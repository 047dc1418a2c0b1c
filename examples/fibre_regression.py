"""Nerve fibres whose axis turns, and whose spread changes, along a tract: a Watson regression.

Each row has an axis and a κ of its own, so there are no clusters for EM to fit. The data are
simulated.
"""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array
from matplotlib.figure import Figure
from numpyro.infer import MCMC, NUTS, Predictive

import numpyro_watson as nw

TRUTH = {
    "middle": np.array([0.8, 0.0, 0.6]),
    "drift": np.array([0.0, 0.9, 0.0]),
    "log_kappa": np.array([3.0, -1.0]),
}


def model(position: Array, x: Array | None = None) -> None:
    middle = numpyro.sample("middle", nw.ProjectiveUniform(3))
    drift = numpyro.sample("drift", dist.Normal(0, 1).expand([3]).to_event())
    log_kappa = numpyro.sample("log_kappa", dist.Normal(jnp.array([2.0, 0.0]), 2).to_event())
    # Only the drift across the middle axis turns it.
    direction = middle + position[:, None] * (drift - (drift @ middle) * middle)
    axis = direction / jnp.linalg.norm(direction, axis=1, keepdims=True)
    kappa = jnp.exp(log_kappa[0] + log_kappa[1] * position)
    with numpyro.plate("fibres", len(position)):
        numpyro.deterministic("axis", axis)
        numpyro.deterministic("kappa", kappa)
        numpyro.sample("x", nw.Watson(axis, kappa), obs=x)


def bearing(axes: np.ndarray) -> np.ndarray:
    """The undirected angle in the x–y plane, in degrees."""
    return np.degrees(np.arctan(axes[..., 1] / axes[..., 0]))


def main(picture: str = "fibre_regression.png") -> dict[str, Array]:
    position = np.linspace(-1, 1, 150)
    simulate = Predictive(model, TRUTH, batch_ndims=0)
    truth = simulate(jax.random.key(0), position)

    mcmc = MCMC(NUTS(model), num_warmup=500, num_samples=1000)
    mcmc.run(jax.random.key(1), position, truth["x"])
    draws = mcmc.get_samples()
    axis, cone = nw.summarize_axes(draws["middle"], sample_ndims=1)
    print(f"axis at the middle: {axis.round(2)}, within {cone:.1f} degrees")

    figure = Figure(figsize=(9, 4), layout="constrained")
    left, right = figure.subplots(1, 2, sharex=True)
    left.plot(position, bearing(truth["x"]), ".", color="0.6", label="fibres")
    panels = [(left, "axis", bearing, "bearing (degrees)"), (right, "kappa", np.asarray, "κ")]
    for ax, site, read, name in panels:
        band = np.quantile(read(draws[site]), [0.025, 0.975], axis=0)
        ax.fill_between(position, *band, alpha=0.5, label="95% credible band")
        ax.plot(position, read(truth[site]), "k--", label="truth")
        ax.set(xlabel="position along the tract", xticks=(-1, 0, 1), ylabel=name)
        ax.legend()
    figure.savefig(picture, dpi=120)
    return draws


if __name__ == "__main__":
    main()
