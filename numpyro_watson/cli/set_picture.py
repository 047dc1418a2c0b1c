"""The picture of ``sets``: a net, or a rose for one angle."""

import dataclasses
import math
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from numpyro_watson import plot
from numpyro_watson.cli.saving import Writer
from numpyro_watson.cli.survey import Survey, in_short, line_in_short
from numpyro_watson.cli.terminal import printable
from numpyro_watson.plot.common import point_style
from numpyro_watson.plot.net import project

# Where a label may stand, from the point that it names. The net's radius is one.
_TURNS = np.arange(16) * np.pi / 8
_OFFSETS = [[0.3 * r * np.cos(t), 0.22 * r * np.sin(t)] for r in (1, 1.5, 2) for t in _TURNS]
_LABEL_SIZE = np.array([0.34, 0.16])
_ROWS_AVOIDED = 2000


def picture_writer(surveys: dict[str, Survey]) -> Writer:
    """One panel for each survey, under its title."""
    across = math.ceil(len(surveys) ** 0.5)
    down, size = math.ceil(len(surveys) / across), 7.5 if len(surveys) == 1 else 6.5
    figure = Figure(figsize=(size * across, size * down), layout="constrained")
    for place, (title, survey) in enumerate(surveys.items(), 1):
        ax = figure.add_subplot(down, across, place)
        caption = (_draw_rose if survey.is_flat else _draw_net)(ax, survey)
        caption += f"; n = {len(survey.x)}" + ", weighted" * (survey.weight is not None)
        ax.set_title(f"{printable(title)}\n{caption}", parse_math=False, fontsize="medium")
    return partial(figure.savefig, dpi=130 if across < 4 else 80, bbox_inches="tight")


def _draw_net(ax: Axes, survey: Survey) -> str:
    (found, x, weight, sets), labels = survey, []
    plot.contours(x, sample_weight=weight, ax=ax)
    plot.stereonet(x, sets if len(sets.loc) else None, ax=ax)
    for k, axis in enumerate(sets.loc.astype(float)):
        name = f"set {k + 1}"
        if sets.is_girdle[k] and sets.axes is not None:
            normal = sets.axes[k, -1]
            ax.plot(*project(normal), "*", color=f"C{k}", markersize=11, mec="black", zorder=5)
            kind = "fold axis" if survey.has_planes and len(sets.loc) == 1 else "axis"
            labels.append((project(normal), f"{name}, {kind}\n{line_in_short(normal)}"))
            labels += [
                (project(own), f"{name}, peak\n{in_short(own, found)}") for own in sets.peaks[k]
            ]
        else:
            labels.append((project(axis), f"{name}\n{in_short(axis, found)}"))
            if survey.has_planes:
                plot.cones(axis, 90, ax=ax, color=f"C{k}", alpha=0.5, linewidth=0.8, zorder=2)
    _place_labels(ax, labels, project(x[:_ROWS_AVOIDED]).T)
    if len(sets.loc):
        _draw_key(ax, sets.labels, len(sets.loc), survey.has_planes and not sets.is_girdle.all())
    return f"{'Poles' if survey.has_planes else 'Lines'}; lower hemisphere, equal-area projection"


def _draw_key(ax: Axes, labels: np.ndarray, size: int, has_mean_plane: bool) -> None:
    sets = [*range(size), *[-1] * bool((labels < 0).any())]
    handles = [Line2D([], [], **point_style(k)) for k in sets]
    names = [f"{f'set {k + 1}' if k >= 0 else 'background'} ({np.sum(labels == k)})" for k in sets]
    ring: Any = {"color": "black", "marker": "o", "fillstyle": "none", "linestyle": "none"}
    handles.append(Line2D([], [], markersize=10, **ring))
    names.append("95% confidence")
    if has_mean_plane:
        handles.append(Line2D([], [], color="black", alpha=0.5, linewidth=0.8))
        names.append("mean plane")
    place: Any = {"loc": "upper center", "bbox_to_anchor": (0.5, 0), "ncols": 3, "frameon": False}
    ax.legend(handles, names, **place)


def _draw_rose(ax: Axes, survey: Survey) -> str:
    """Vertical planes are drawn by their strikes, which lie across their poles."""
    (found, x, weight, sets), labels = survey, []
    onto = np.array([[0, -1], [1, 0], [0, 0]]) if survey.has_planes else np.eye(x.shape[1], 2)
    flat = dataclasses.replace(sets, loc=sets.loc @ onto) if len(sets.loc) else None
    plot.rose(x @ onto, flat, azimuth=found.convention != "angle", sample_weight=weight, ax=ax)
    for k, axis in enumerate(sets.loc.astype(float)):
        ax.plot(*np.outer(axis @ onto, [-1, 1]), color="black", linestyle="--", linewidth=0.8)
        labels.append((0.9 * axis @ onto, f"set {k + 1}\n{in_short(axis, found)}"))
    _place_labels(ax, labels, np.empty((0, 2)))
    return "Equal-area rose" + " of strikes" * survey.has_planes


def _place_labels(ax: Axes, labels: list[tuple[np.ndarray, str]], points: np.ndarray) -> None:
    """Each goes inside the rim, clear of the others, and where it hides the fewest `points`."""
    taken = [place for place, _ in labels]
    for place, text in labels:

        def hidden(spot: np.ndarray, place: np.ndarray = place) -> tuple[bool, int, float]:
            near = (abs(np.array(taken) - spot) < _LABEL_SIZE).all(axis=1).sum()
            covered = (abs(points - spot) < _LABEL_SIZE / 2).all(axis=1).sum()
            return bool(np.hypot(*spot) > 0.85), near, covered + 20 * np.hypot(*(spot - place))

        taken.append(min(place + _OFFSETS, key=hidden))
        ax.annotate(
            text,
            tuple(place),
            tuple(taken[-1]),
            ha="center",
            va="center",
            zorder=6,
            bbox={"boxstyle": "round,pad=0.2", "color": "white", "alpha": 0.75},
            arrowprops={"arrowstyle": "-", "linewidth": 0.6, "shrinkB": 4},
        )
