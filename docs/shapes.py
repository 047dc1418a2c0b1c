"""Draw docs/images/shapes.png: axes, a cap and a girdle, on a sphere that can be seen through."""

from pathlib import Path
from typing import Any

import jax
import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure

import numpyro_watson as nw

AXIS = np.array([0.48, 0.8, 0.36])  # the viewer looks down the third coordinate


def draw_sphere(ax: Any, law: nw.Watson | None) -> None:
    right, up = np.meshgrid(*[np.linspace(-1, 1, 600)] * 2)
    height = np.sqrt(np.maximum(1 - right**2 - up**2, 0))
    level = np.zeros_like(height)
    for side, strength in [] if law is None else [(1, 1), (-1, 0.5)]:
        surface = np.stack([right, up, side * height], axis=-1)
        surface /= np.linalg.norm(surface, axis=-1, keepdims=True)
        density = np.exp(law.log_prob(surface) - law.log_prob(law.mode))
        level = np.maximum(level, strength * density**0.6)
    colour = colormaps["Oranges"](0.75 * level)
    colour[..., :3] *= 0.84 + 0.16 * height[..., None]  # shading, so that the disc is a ball
    colour[..., 3] = height > 0
    ax.imshow(colour, origin="lower", extent=(-1, 1, -1, 1))


def draw_axis(ax: Any, axis: np.ndarray, name: str) -> None:
    ax.plot(*np.outer(axis[:2], [-1, 1]), color="navy", linestyle=":", linewidth=1)
    for sign, text in (1, name), (-1, f"−{name}"):
        ax.plot(*np.outer(sign * axis[:2], [1, 1.3]), color="navy")
        ax.text(*1.45 * sign * axis[:2], text, color="navy", size=14, ha="center", va="center")


def main() -> None:
    panels = {
        "Each observation is an axis": None,
        "A cap has two ends: κ = 15": nw.Watson(AXIS, 15.0),
        "A girdle: κ = −30": nw.Watson(AXIS, -30.0),
    }
    figure = Figure(figsize=(10, 3.6), layout="constrained")
    for ax, (title, law) in zip(figure.subplots(1, 3), panels.items(), strict=True):
        draw_sphere(ax, law)
        x = np.asarray(
            (law or nw.Watson(AXIS, 8.0)).sample(jax.random.key(0), (250 if law else 7,))
        )
        if law is None:
            x = np.concatenate([x, AXIS[None]])
            ax.plot(*np.stack([x, -x]).transpose(2, 0, 1)[:2], color="0.45", linewidth=0.8)
            x = np.concatenate([x, -x])
        draw_axis(ax, AXIS, "μ" if law else "x")
        for is_near, colour in (False, "0.55"), (True, "0.1"):
            shown = x[(x[:, 2] > 0) == is_near, :2]
            ax.plot(*shown.T, ".", color=colour, markersize=3 if law else 9)
        ax.set(title=title, xlim=(-1.2, 1.2), ylim=(-1.3, 1.3))
        ax.set_axis_off()
    figure.savefig(Path(__file__).parent / "images" / "shapes.png", dpi=100)


if __name__ == "__main__":
    main()
