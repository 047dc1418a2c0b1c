"""Draw docs/images/shapes.png: the densities of a cap, a girdle and a mixture, with draws."""

from pathlib import Path

import jax
import numpy as np
import numpyro.distributions as dist
from matplotlib import colormaps
from matplotlib.figure import Figure

import numpyro_watson as nw


def unit(vectors: list) -> np.ndarray:
    return np.array(vectors) / np.linalg.norm(vectors, axis=-1, keepdims=True)


def main() -> None:
    # The viewer looks down the third coordinate.
    axis = unit([0.35, 0.75, 0.56])
    three = nw.Watson(
        unit([[-0.55, 0.35, 0.75], [0.55, 0.55, 0.63], [0.15, 0.85, 0.5]]),
        np.array([30, 22, -40.0]),
    )
    panels = {
        "A cap: κ = 10": (nw.Watson(axis, 10.0), [axis]),
        "A girdle: κ = −20": (nw.Watson(axis, -20.0), [axis]),
        "A mixture of two caps and a girdle": (
            dist.MixtureSameFamily(dist.Categorical(np.array([0.2, 0.3, 0.5])), three),
            [],
        ),
    }
    right, up = np.meshgrid(*[np.linspace(-1, 1, 500)] * 2)
    height = np.sqrt(np.maximum(1 - right**2 - up**2, 0))
    surface = unit(np.stack([right, up, height], axis=-1))
    figure = Figure(figsize=(10, 3.3), layout="constrained")
    for ax, (title, (law, axes)) in zip(figure.subplots(1, 3), panels.items(), strict=True):
        density = np.exp(law.log_prob(surface))
        colour = colormaps["YlOrRd"](0.8 * (density / density.max()) ** 0.6)
        colour[..., :3] *= 0.72 + 0.28 * height[..., None]  # shading, so that the disc is a ball
        colour[..., 3] = height > 0
        ax.imshow(colour, origin="lower", extent=(-1, 1, -1, 1))
        x = law.sample(jax.random.key(0), (300,))
        ax.plot(*x[x[:, 2] > 0, :2].T, ".", color="0.15", markersize=2.5)
        for mu in axes:
            ax.plot(*np.outer(mu[:2], [1, 1.5]), *np.outer(mu[:2], [-1.21, -1.5]), color="navy")
            ax.text(*1.5 * mu[:2] + [0.05, -0.1], "μ", color="navy", size=13)
            ax.text(*-1.5 * mu[:2] - [0.3, -0.02], "−μ", color="navy", size=13)
        ax.set(title=title, xlim=(-1.2, 1.2), ylim=(-1.17, 1.17))
        ax.set_axis_off()
    figure.savefig(Path(__file__).parent / "images" / "shapes.png", dpi=100)


if __name__ == "__main__":
    main()
