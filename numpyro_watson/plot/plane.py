"""The rose diagram, for undirected lines in the plane."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cbook import normalize_kwargs
from matplotlib.patches import Polygon
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike

from numpyro_watson.inputs.checks import check_count, require
from numpyro_watson.inputs.promotion import usual_promotion
from numpyro_watson.orientations import to_angle
from numpyro_watson.plot.common import (
    CIRCLE,
    DIAL_REACH,
    counted_rows,
    draw_dial,
    new_axes,
    on_page,
    read_fit,
)

# Whole degrees often lie on a bin's edge, and rounding must not share them between two bins.
_EDGE_SLACK = 1e-3  # degrees
_MAX_BINS = 1800  # of a tenth of a degree
_PETAL_STYLE: Any = {"edgecolor": "white", "linewidth": 0.5, "facecolor": "C0"}


@usual_promotion
def rose(
    x: ArrayLike,
    fit: Any = None,
    *,
    bins: int = 18,
    azimuth: bool = False,
    sample_weight: ArrayLike | None = None,
    ax: Axes | None = None,
    **style: Any,
) -> Axes:
    """A rose diagram, in which each petal's area is in proportion to its count.

    Args:
        x: rows ``(n, 2)``, as from :func:`from_angle`. Each is drawn at both its ends.
        fit: its expected counts are drawn as a line.
        bins: the number of petals in 180°.
        azimuth: mark the dial as a compass, and start the petals from north.
        sample_weight: shape ``(n,)``, such as the lengths of lineaments.
        ax: plain or polar axes.
        **style: for the petals, as ``Axes.fill`` takes it.

    >>> from matplotlib.figure import Figure
    >>> ax = rose([[1, 0], [1, 1], [-1, -2]], bins=6, ax=Figure().subplots())
    """
    rows, weight, _ = counted_rows(x, sample_weight, 2, "a rose")
    bins = check_count("bins", bins)
    require("bins", bins <= _MAX_BINS, f"must be at most {_MAX_BINS}")
    angle = np.asarray(to_angle(rows, azimuth=azimuth), float)
    counts = np.bincount(((angle + _EDGE_SLACK) * bins // 180).astype(int) % bins, weight, bins)
    expected = np.zeros_like(CIRCLE)
    if fit is not None:
        shown = read_fit(fit, x, 2)
        law = shown.law
        log_density = shown.family.law(law).log_prob(np.stack(on_page(CIRCLE, 1), axis=1)[:, None])
        expected = np.exp(log_density) @ law.weights * weight.sum() * 2 * np.pi / bins
    top = 1.05 * np.clip(expected.max(), counts.max(), 2 * counts.max())

    ax = new_axes(ax, (5.5, 5.5))
    place: Any = on_page
    if ax.name == "polar":
        ax.set(theta_offset=0, theta_direction=1, ylim=(0, DIAL_REACH))
        place = np.broadcast_arrays
    draw_dial(ax, azimuth, place)
    emptiest = _bearing((np.argmin(counts) + 0.5) * np.pi / bins, azimuth)
    for level in MaxNLocator(4, integer=top > 2).tick_values(0, top):
        if 0 < level < top:
            radius = np.sqrt(level / top)
            ax.plot(*place(CIRCLE, radius), color="0.7", linewidth=0.5, zorder=0)
            ax.annotate(
                f"{level:g}",
                tuple(place(emptiest, radius)),
                size="x-small",
                ha="center",
                va="center",
            )
    style = ({} if "color" in style else _PETAL_STYLE) | normalize_kwargs(style, Polygon)
    for petal, size in enumerate(np.tile(counts, 2)):
        arc = _bearing((petal + np.linspace(0, 1, 30)) * np.pi / bins, azimuth)
        outline = np.pad(np.full(len(arc), np.sqrt(size / top)), 1)
        ax.fill(*place(np.pad(arc, 1, mode="edge"), outline), **style)
        style.pop("label", None)  # one entry in a legend
    if fit is not None:
        ax.plot(*place(CIRCLE, np.sqrt(np.minimum(expected / top, 1))), color="black", gid="fit")
    return ax


def _bearing(angle: Any, azimuth: bool) -> Any:
    """From the dial's radians to the page's."""
    return np.pi / 2 - angle if azimuth else angle
