"""A fibre axis, a κ and a confidence cone for every voxel of a simulated slice, in one vmap."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from matplotlib.figure import Figure

import numpyro_watson as nw

SIZE, MOST_ROWS = 28, 60


def simulate() -> tuple[nw.Watson, Array, Array]:
    """An arched tract: the true laws, their draws (voxels, rows, 3), and which rows are real."""
    across, up = np.indices((SIZE, SIZE)).reshape(2, -1) + np.array([[0.5 - SIZE / 2], [0.5]])
    radius = np.hypot(across, up)
    loc = np.stack([-up, across, 0 * up], axis=1) / radius[:, None]
    truth = nw.Watson(loc, 3 + 40 * np.exp(-(((radius - 0.55 * SIZE) / 5) ** 2)))
    x = truth.sample(jax.random.key(0), (MOST_ROWS,)).swapaxes(0, 1)
    # Voxels hold different numbers of rows. The rest are padding, of weight zero.
    weight = jnp.arange(MOST_ROWS) < jax.random.randint(jax.random.key(1), (SIZE**2, 1), 30, 61)
    return truth, jnp.where(weight[..., None], x, jnp.nan), weight


@jax.jit
@jax.vmap
def fit_voxels(x: Array, weight: Array) -> tuple[nw.WatsonFit, nw.Uncertainty]:
    fit = nw.fit_watson(x, sample_weight=weight, kind="bipolar")
    return fit, nw.uncertainty(x, fit, sample_weight=weight)


def main(picture: str = "voxels.png") -> float:
    truth, x, weight = simulate()
    fits, (_, cone) = fit_voxels(x, weight)
    miss = np.degrees(np.arcsin(np.linalg.norm(np.cross(fits.loc, truth.loc), axis=1)))
    coverage = float(np.mean(miss < cone))
    print(f"{fits.converged.sum()} voxels fitted; the 95% cone holds the truth in {coverage:.1%}")

    figure = Figure(figsize=(10, 4.4), layout="constrained")
    panels = figure.subplots(1, 2)
    maps = [
        (fits.concentration, "κ and the fibre axis", "viridis"),
        (cone, "95% cone (°)", "magma"),
    ]
    for ax, (values, title, colours) in zip(panels, maps, strict=True):
        figure.colorbar(ax.imshow(values.reshape(SIZE, SIZE).T, colours, origin="lower"))
        ax.set(title=title, xticks=[], yticks=[])
    sticks = {"pivot": "middle", "headlength": 0, "headaxislength": 0, "headwidth": 0}
    places = np.indices((SIZE, SIZE)).reshape(2, -1)
    panels[0].quiver(*places, *fits.loc[:, :2].T, color="white", scale=1.3 * SIZE, **sticks)
    figure.savefig(picture, dpi=120)
    return coverage


if __name__ == "__main__":
    main()
