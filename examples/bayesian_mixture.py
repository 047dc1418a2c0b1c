"""Two sets of rock joints and a fold, simulated: a Bayesian mixture with credible cones."""

import jax
import numpy as np
from matplotlib.figure import Figure

import numpyro_watson as nw
from numpyro_watson import plot

TRUE_AXES = np.array([[0.6, 0.0, -0.8], [0.0, 0.995, -0.1], [-0.8, -0.36, -0.48]])


def main(picture: str = "bayesian_mixture.png") -> nw.Posterior:
    source = np.repeat([0, 1, 2], [90, 50, 25])
    truth = nw.Watson(TRUE_AXES[source], np.array([-40.0, 20.0, 30.0])[source])
    x = np.asarray(truth.sample(jax.random.key(0)))

    posterior = nw.sample_posterior(jax.random.key(1), x, num_components=3)
    print(posterior)

    figure = Figure(figsize=(6.5, 7.5), layout="constrained")
    ax = plot.stereonet(x, posterior, ax=figure.subplots())
    plot.stereonet(TRUE_AXES, ax=ax, marker="+", color="red", ms=12, mew=1.5, label="true axes")
    ax.set_title("Poles by most probable component, with 95% credible cones")
    figure.savefig(picture, dpi=120)
    return posterior


if __name__ == "__main__":
    main()
