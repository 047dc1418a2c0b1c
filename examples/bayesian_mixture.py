"""Two sets of rock joints and a fold, simulated: a Bayesian mixture with credible cones."""

import jax
import numpy as np
from equal_area import draw_cone, draw_net, project
from matplotlib.figure import Figure

import numpyro_watson as nw

TRUE_AXES = np.array([[0.6, 0.0, -0.8], [0.0, 0.995, -0.1], [-0.8, -0.36, -0.48]])


def main(picture: str = "bayesian_mixture.png") -> nw.Posterior:
    source = np.repeat([0, 1, 2], [90, 50, 25])
    truth = nw.Watson(TRUE_AXES[source], np.array([-40.0, 20.0, 30.0])[source])
    x = np.asarray(truth.sample(jax.random.key(0)))

    posterior = nw.sample_posterior(jax.random.key(1), x, num_components=3)
    print(posterior)

    figure = Figure(figsize=(6.5, 7.5), layout="constrained")
    ax = figure.subplots()
    draw_net(ax, "Poles by most probable component, with 95% credible cones")
    labels = np.asarray(posterior.predict(x))
    kappa = np.median(posterior.samples["concentration"], axis=(0, 1))
    for k, (axis, cone) in enumerate(zip(*posterior.axes(), strict=True)):
        ax.plot(
            *project(x[labels == k]), ".", color=f"C{k}", alpha=0.6, label=f"κ = {kappa[k]:.0f}"
        )
        draw_cone(ax, axis, cone, color="black", linewidth=1.2)
        if kappa[k] < 0:
            draw_cone(ax, axis, 90, color=f"C{k}", linewidth=0.8)
    ax.plot(*project(TRUE_AXES), "r+", label="true axes")
    figure.legend(loc="outside lower center", ncols=4)
    figure.savefig(picture, dpi=120)
    return posterior


if __name__ == "__main__":
    main()
