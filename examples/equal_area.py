"""Draws axes in three dimensions on an equal-area net of the lower hemisphere."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Circle


def project(axes: np.ndarray) -> np.ndarray:
    """Page coordinates (2, ...) of unit vectors (..., 3), each taken by its lower end."""
    x, y, z = np.moveaxis(np.where(axes[..., 2:] > 0, -axes, axes), -1, 0)
    return np.stack([x, y]) / np.sqrt(1 - z)


def draw_net(ax: Axes, title: str) -> None:
    ax.add_patch(Circle((0, 0), 1, fill=False))
    ax.set(xlim=(-1.03, 1.03), ylim=(-1.03, 1.03), aspect=1, title=title)
    ax.set_axis_off()


def draw_cone(ax: Axes, axis: np.ndarray, degrees: float, **style: object) -> None:
    """The circle at this angle from `axis`, broken where it crosses the rim."""
    turn, angle = np.linspace(0, 2 * np.pi, 721)[:, None], np.radians(degrees)
    first, second = np.linalg.svd([axis])[2][1:]
    ring = np.cos(angle) * axis + np.sin(angle) * (np.cos(turn) * first + np.sin(turn) * second)
    ring[np.diff(ring[:, 2] > 0, append=ring[-1, 2] > 0)] = np.nan
    ax.plot(*project(ring), **style)
