"""The picture of ``sets``: a net, or a rose for one angle."""

import warnings
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from numpyro_watson import plot
from numpyro_watson.cli.conventions import in_short, line_in_short
from numpyro_watson.cli.folds import girdles
from numpyro_watson.cli.saving import Writer
from numpyro_watson.cli.survey import Survey
from numpyro_watson.cli.terminal import printable
from numpyro_watson.fit.results import MixtureFit
from numpyro_watson.plot.common import point_style
from numpyro_watson.plot.net import project

# Where a label may stand, from the point that it names. The net's radius is one.
_TURNS = np.arange(16) * np.pi / 8
_OFFSETS = [[0.3 * r * np.cos(t), 0.22 * r * np.sin(t)] for r in (1, 1.5, 2) for t in _TURNS]
_LABEL_SIZE = np.array([0.34, 0.16])
_ROWS_AVOIDED = 2000


def picture_writer(survey: Survey, fit: MixtureFit | None, title: str) -> Writer:
    figure = Figure(figsize=(7.5, 7.5), layout="constrained")
    ax = figure.subplots()
    caption = (_draw_net if survey.x.shape[1] == 3 else _draw_rose)(ax, survey, fit)
    caption += f"; n = {len(survey.x)}" + ", weighted" * (survey.weight is not None)
    ax.set_title(f"{printable(title)}\n{caption}", parse_math=False, fontsize="medium")
    return partial(figure.savefig, dpi=130, bbox_inches="tight")


def _draw_net(ax: Axes, survey: Survey, fit: MixtureFit | None) -> str:
    x, weight, labels = survey.x, survey.weight, []
    normals, has_mean_plane = {} if fit is None else girdles(fit), False
    plot.contours(x, sample_weight=weight, ax=ax)
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # of cones, as was said
        plot.stereonet(x, fit, sample_weight=weight, robust=True, ax=ax)
    for k in () if fit is None else np.flatnonzero(fit.weights):
        assert fit is not None
        axis, name = np.asarray(fit.loc[k], float), f"set {k + 1}"
        if (normal := normals.get(int(k))) is not None:
            ax.plot(*project(normal), "*", color=f"C{k}", markersize=11, mec="black", zorder=5)
            kind = (
                "fold axis" if survey.has_planes and np.count_nonzero(fit.weights) == 1 else "axis"
            )
            labels.append((project(axis), f"{name}\ngirdle"))
            labels.append((project(normal), f"{name}, {kind}\n{line_in_short(normal)}"))
        else:
            labels.append((project(axis), f"{name}\n{in_short(axis, survey.found)}"))
            if survey.has_planes:
                has_mean_plane = True
                plot.cones(axis, 90, ax=ax, color=f"C{k}", alpha=0.5, linewidth=0.8, zorder=2)
    _place_labels(ax, labels, project(x[:_ROWS_AVOIDED]).T)
    if fit is not None:
        _draw_key(ax, survey, fit, has_mean_plane)
    return f"{'Poles' if survey.has_planes else 'Lines'}; lower hemisphere, equal-area projection"


def _draw_key(ax: Axes, survey: Survey, fit: MixtureFit, has_mean_plane: bool) -> None:
    labels = np.asarray(fit.predict(survey.x))
    sets = [*np.flatnonzero(fit.weights), *[-1] * bool((labels < 0).any())]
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


def _draw_rose(ax: Axes, survey: Survey, fit: MixtureFit | None) -> str:
    is_azimuth, labels = survey.found.convention == "azimuth", []
    plot.rose(survey.x, fit, azimuth=is_azimuth, sample_weight=survey.weight, ax=ax)
    for k, axis in enumerate(() if fit is None else np.asarray(fit.loc[fit.weights > 0], float)):
        ax.plot(*np.outer(axis, [-1, 1]), color="black", linestyle="--", linewidth=0.8)
        labels.append((0.9 * axis, f"set {k + 1}\n{in_short(axis, survey.found)}"))
    _place_labels(ax, labels, np.empty((0, 2)))
    return "Equal-area rose"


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
