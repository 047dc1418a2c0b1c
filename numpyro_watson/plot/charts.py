"""Pictures other than the net: a fit's quality, its clusters, their number, and the rose."""

from collections.abc import Sequence
from itertools import groupby
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cbook import normalize_kwargs
from matplotlib.patches import Polygon
from matplotlib.ticker import MaxNLocator
from matplotlib.transforms import ScaledTranslation, blended_transform_factory
from numpy.typing import ArrayLike

from numpyro_watson.fit.prediction import angles, open_for, responsibilities, to_axes
from numpyro_watson.fit.selection import MixtureSelection
from numpyro_watson.inputs.checks import check_count, require
from numpyro_watson.orientations import to_angle
from numpyro_watson.plot.common import (
    CIRCLE,
    DIAL_REACH,
    cluster_names,
    counted_rows,
    draw_dial,
    draw_legend,
    legend_entries,
    new_axes,
    on_page,
    point_style,
    predicted,
    read_fit,
)
from numpyro_watson.tables.sources import TableLike
from numpyro_watson.tracing import usual_promotion

_MAX_QUANTILES = 500
_MAX_TICKS = 30


@usual_promotion
def quantiles(
    x: TableLike,
    fit: Any,
    *,
    sample_weight: ArrayLike | None = None,
    names: Sequence[str] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The quantiles of the rows' angles from each axis, against those of the fitted law.

    A good fit follows the diagonal. In a mixture, a row counts toward each component by its
    probability of belonging there. The plot cannot show whether a cluster is oval. A Bingham
    component's axis is its mode, or its normal if it is a girdle.

    Args:
        x: rows ``(n, p)``, in any form that :func:`fit_mixture` takes.
        fit: any but a diametrical one.
        sample_weight: shape ``(n,)``.
        names: of the components, for the legend.

    >>> from matplotlib.figure import Figure
    >>> from numpyro_watson import fit_watson
    >>> x = np.random.default_rng(0).normal(size=(50, 4)) * [1, 1, 1, 5]
    >>> ax = quantiles(x, fit_watson(x), ax=Figure().subplots())
    """
    shown = _, family, components = read_fit(fit, x, takes_complex=True)
    whole, law, entries = family.held(shown.law), shown.round, legend_entries(names, shown)
    source = open_for(x, law.loc, sample_weight, True)
    weight = np.ones(source.shape[0]) * (1 if source.weight is None else np.asarray(source.weight))
    observed = np.degrees(to_axes(source, angles, law.loc))[weight > 0]
    shares = np.asarray(source.map(responsibilities, family, whole))[weight > 0, : len(law.loc)]
    ax = new_axes(ax, (5, 5))
    for k, own in enumerate(shares.T):
        if size := min(round(own.sum()), _MAX_QUANTILES):
            levels, order = (np.arange(size) + 0.5) / size, np.argsort(observed[:, k])
            mass = (own * weight[weight > 0])[order]
            found = np.interp(levels, (np.cumsum(mass) - mass / 2) / mass.sum(), observed[order, k])
            fitted = family.angle_quantiles(components, k, levels)
            ax.plot(fitted, found, label=entries[k], **point_style(k))
    low, high = min(*ax.get_xlim(), *ax.get_ylim()), max(*ax.get_xlim(), *ax.get_ylim())
    ax.plot([low, high], [low, high], color="0.3", linewidth=0.8, zorder=1)
    ax.set(xlim=(low, high), ylim=(low, high), aspect=1)
    ax.set(xlabel="fitted angle from the axis (°)", ylabel="observed angle from the axis (°)")
    draw_legend(ax, loc="upper left")
    return ax


def heat_map(
    x: ArrayLike,
    fit: Any,
    *,
    columns: Sequence[str] | None = None,
    names: Sequence[str] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The rows by cluster, each flipped if need be to agree in sign with its cluster's axis.

    A strip beside the map shows each row's cosine to the axis, which is negative if it was flipped.

    Args:
        x: a dense table ``(n, p)``. Each row is scaled to a root mean square of one.
        fit: any, usually of caps.
        columns: their names; by default, a data frame's own. A run of equal names gets one tick.
        names: of the clusters.

    >>> from matplotlib.figure import Figure
    >>> from numpyro_watson import fit_watson
    >>> x = np.random.default_rng(0).normal(size=(50, 4)) * [1, 1, 1, 5]
    >>> ax = heat_map(x, fit_watson(x), ax=Figure().subplots())
    """
    fit, _, components = read_fit(fit, x)
    dim, titles = components.loc.shape[1], [*cluster_names(names, components), "background"]
    rows, _, _ = counted_rows(x, None, dim)
    columns = getattr(x, "columns", None) if columns is None else columns
    if columns is not None and len(columns) != dim:
        raise ValueError(f"columns has {len(columns)} entries, but x has {dim} columns")
    labels = predicted(fit, rows)
    cos = np.sum(rows * components.loc[labels], axis=1) * (labels >= 0)  # a background has no axis
    labels = labels % len(titles)
    order = np.lexsort((-cos, labels))
    aligned, cos = (rows * np.where(cos < 0, -1, 1)[:, None])[order] * np.sqrt(dim), cos[order]

    ax = new_axes(ax, (10, 7))
    limit = min(3, np.abs(aligned).max())
    image = ax.imshow(aligned, aspect="auto", cmap="RdBu_r", vmin=-limit, vmax=limit)
    if len(rows) <= 1000:  # more rows than pixels must be averaged
        image.set_interpolation("nearest")
    clusters, sizes = np.unique(labels, return_counts=True)
    ends = np.cumsum(sizes) - 0.5
    ticks = [f"{titles[k]} ({size} rows)" for k, size in zip(clusters, sizes, strict=True)]
    ax.set_yticks(ends - sizes / 2, ticks, parse_math=False)
    if columns is None:
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    else:
        slant: Any = {"rotation": 45, "ha": "right", "rotation_mode": "anchor", "parse_math": False}
        ax.set_xticks(*_column_ticks(columns), **slant)

    # Inches from the map's right edge, so that the margin needed does not depend on its width.
    corner: Any = ax.transAxes
    inches = ax.figure.dpi_scale_trans + ScaledTranslation(1, 0, corner)
    beside = blended_transform_factory(inches, ax.transAxes)
    side = ax.inset_axes((0.15, 0, 1.1, 1), transform=beside, sharey=ax)
    for part, colour in [(np.maximum(cos, 0), "0.25"), (np.minimum(cos, 0), "orange")]:
        side.stairs(part, np.arange(len(cos) + 1) - 0.5, orientation="horizontal", fill=True,
                    color=colour)  # fmt: skip
    side.set(xlim=(-1, 1), xticks=(-1, 0, 1), xlabel="cosine to the axis")
    side.set_title("flipped | kept", fontsize="medium")
    side.tick_params(left=False, labelleft=False)
    for end in ends[:-1]:
        for panel in (ax, side):
            panel.axhline(end, color="black", linewidth=1.2)
    scale = ax.inset_axes((1.45, 0.25, 0.15, 0.5), transform=beside)
    ax.figure.colorbar(image, scale, extend="both", label="value / the row's root mean square")
    return ax


def _column_ticks(columns: Sequence[str]) -> tuple[list[float], list[str]]:
    """One tick for each run of equal names, thinned until they fit."""
    runs = [(str(name), len(list(run))) for name, run in groupby(columns)]
    names, lengths = zip(*runs, strict=True)
    middles = np.cumsum(lengths) - np.array(lengths) / 2 - 0.5
    step = -(-len(names) // _MAX_TICKS)
    return list(middles[::step]), list(names[::step])


def scores(selection: MixtureSelection, *, ax: Axes | None = None) -> Axes:
    """BIC or AIC against the number of components, with the choice ringed.

    A degenerate fit is a cross on the lower edge, since its likelihood has no bound.

    Args:
        selection: the result of :func:`select_mixture`.

    >>> from matplotlib.figure import Figure
    >>> from numpyro_watson import Watson, select_mixture
    >>> import jax
    >>> x = Watson(np.eye(3)[:2], 50.0).sample(jax.random.key(0), (200,)).reshape(-1, 3)
    >>> ax = scores(select_mixture(jax.random.key(1), x, [1, 2, 3]), ax=Figure().subplots())
    """
    if not isinstance(selection, MixtureSelection) or selection.scores.ndim != 1:
        raise ValueError("selection must be one result of select_mixture")
    sizes, values = np.array(selection.candidates), np.asarray(selection.scores)
    degenerate = np.array([fit.degenerate for fit in selection.fits], bool)
    order = np.argsort(sizes)
    ax = new_axes(ax)
    ax.plot(sizes[order], np.where(degenerate, np.nan, values)[order], "o-")
    if not degenerate[best := int(selection.best_index)]:
        ax.plot(sizes[best], values[best], "ko", fillstyle="none", markersize=13, label="chosen")
    if degenerate.any():
        edge: Any = {"transform": ax.get_xaxis_transform(), "clip_on": False}
        ax.plot(sizes[degenerate], 0 * sizes[degenerate], "rx", label="degenerate", **edge)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    ax.set(xlabel="components", ylabel=f"{selection.criterion.upper()} (lower is better)")
    ax.legend()
    return ax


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
