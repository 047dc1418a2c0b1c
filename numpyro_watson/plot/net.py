"""The equal-area net of the lower hemisphere, with x (east) to the right and y (north) up."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cbook import normalize_kwargs
from matplotlib.colors import to_hex
from matplotlib.lines import Line2D
from matplotlib.patches import Circle
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike

from numpyro_watson.bayes.axis_summary import cones_and_ellipses, pooled_draws
from numpyro_watson.bayes.posterior import Posterior
from numpyro_watson.fit.results import DiametricalFit
from numpyro_watson.fit.uncertainty import OtherTableError, uncertainty
from numpyro_watson.geometry import normalize_on_host
from numpyro_watson.inputs.arrays import check_number, real_array
from numpyro_watson.inputs.checks import check_flag, require
from numpyro_watson.inputs.tables import group_rows
from numpyro_watson.plot.common import (
    CIRCLE,
    Shown,
    as_label,
    counted_rows,
    draw_dial,
    draw_legend,
    legend_entries,
    new_axes,
    point_style,
    predicted,
    read_fit,
)
from numpyro_watson.sequences.hmm import HMMFit
from numpyro_watson.sets.find import Sets
from numpyro_watson.sets.peaks import kernel_kappa, usual_bandwidth
from numpyro_watson.special.kummer import log_kummer

_LEVEL = 1e-6  # a vector that rises by less is horizontal, and stays on its own side of the net
_GRID = 141  # points across the net, about 1.3° apart
_ROWS_AT_ONCE = 512
_POINT_STYLE: Any = {"alpha": 0.7, "markeredgewidth": 0.5, "gid": "rows"}
_CONE_STYLE: Any = {"color": "black", "linewidth": 1, "zorder": 4}
_AXIS_STYLE: Any = {"marker": "D", "markersize": 4, "markeredgecolor": "black", "zorder": 3}


def stereonet(
    x: ArrayLike | None = None,
    fit: Any = None,
    *,
    labels: Any = None,
    sample_weight: ArrayLike | None = None,
    prob: float | None = 0.95,
    robust: bool | None = None,
    names: Sequence[str] | None = None,
    ax: Axes | None = None,
    **style: Any,
) -> Axes:
    """Axes as points on the net, with a fit's axes, girdles and cones.

    The net is the unit disc in `ax`'s data coordinates. Later calls on the same `ax` add to it.

    Args:
        x: rows ``(n, 3)``.
        fit: its clusters colour the points. Each axis or mode is a diamond, and each girdle a great
            circle. The rows of a background are grey crosses.
        labels: numbers or names ``(n,)`` to colour the points by instead.
        sample_weight: shape ``(n,)``. A row of weight zero is not drawn.
        prob: the level of a posterior's credible cones, or of the confidence cones from
            :func:`uncertainty`, which need the `x` that was fitted. An oval set gets an ellipse,
            which is about its normal if it is a girdle. None draws neither.
        robust: as for :func:`uncertainty`.
        names: of the fit's clusters, for the legend.
        **style: for the points, as ``Axes.plot`` takes it.

    >>> from matplotlib.figure import Figure
    >>> ax = stereonet([[0, 1, -1], [1, 0, 0]], labels=["joint", "fault"], ax=Figure().subplots())
    """
    style = normalize_kwargs(style, Line2D)
    rows, groups = np.empty((0, 3)), {}
    if x is not None:
        rows, _, counted = counted_rows(x, sample_weight, 3, "a net")
        groups = {None: np.arange(len(rows))}
        if labels is not None:
            groups = group_rows(labels, len(counted), counted)
    outlines = None
    if fit is not None:
        shown = fit, _, components = read_fit(fit, x, 3)
        entries = legend_entries(names, shown)
        if prob is not None:
            outlines = _outlines(shown, x, sample_weight, prob, robust)
    ax = _net(ax)

    by_cluster = fit is not None and labels is None and x is not None
    if by_cluster:
        clusters = predicted(fit, rows)
        for k in np.unique(clusters):
            named = {"label": "background"} if k < 0 else {}
            _draw_points(ax, rows[clusters == k], point_style(k) | named | style)
    else:
        for label, members in groups.items():
            own = style if label is None else style | {"label": as_label(label)}
            _draw_points(ax, rows[members], _layer_style(ax, own))
    if fit is not None:
        _, normals, kappa, _ = shown.round
        for k in np.flatnonzero(components.weights):
            axis, colour = components.loc[k], f"C{k}" if labels is None else "0.4"
            marker: Any = _AXIS_STYLE | {"color": colour, "label": entries[k], "linestyle": "none"}
            ax.plot(*project(np.array([axis])), **marker)
            if kappa[k] < 0:
                cones(normals[k], 90, ax=ax, color=colour)
            if outlines is not None and (outline := outlines[k]) is not None:
                ax.plot(*_lines([outline]), **_CONE_STYLE)
    if ax.get_legend_handles_labels()[0]:
        is_long = fit is not None and any(", " in entry for entry in entries)
        draw_legend(
            ax, loc="upper center", bbox_to_anchor=(0.5, 0), ncols=3 - is_long, frameon=False
        )
    return ax


def cones(loc: ArrayLike, cone_degrees: ArrayLike, *, ax: Axes | None = None, **style: Any) -> Axes:
    """Circles on the net about axes. One that crosses the rim goes on from the opposite side.

    Args:
        loc: the axes, ``(3,)`` or ``(K, 3)``.
        cone_degrees: the half-angles, one or ``(K,)``. 90 gives the plane whose pole is the axis.
        **style: as ``Axes.plot`` takes it.

    >>> from matplotlib.figure import Figure
    >>> ax = cones([0, 1, -1], 90, ax=Figure().subplots(), color="red")
    """
    axes, _, _ = counted_rows(np.atleast_2d(real_array("loc", loc)), None, 3, "a net", "loc")
    angles = np.asarray(real_array("cone_degrees", cone_degrees), float)
    if angles.shape not in ((), (len(axes),)):
        raise ValueError(
            f"cone_degrees must be one number or {len(axes)}, got shape {angles.shape}"
        )
    require("cone_degrees", (angles >= 0) & (angles <= 90), "must lie from 0 to 90")
    ax = _net(ax)
    style = _CONE_STYLE | normalize_kwargs(style, Line2D)
    ax.plot(*_rings(axes, np.broadcast_to(angles, len(axes))), **style)
    return ax


def contours(
    x: ArrayLike,
    *,
    sample_weight: ArrayLike | None = None,
    bandwidth: float | None = None,
    colorbar: bool = True,
    ax: Axes | None = None,
    **style: Any,
) -> Axes:
    """Filled contours of the rows' density on the net, in multiples of the uniform density.

    Args:
        x: rows ``(n, 3)``. Each is smoothed by a Watson kernel, which carries across the rim.
        sample_weight: shape ``(n,)``.
        bandwidth: the kernel's standard deviation in degrees, from 1 to 90. The default is
            18 / n^(1/6).
        colorbar: whether to add one.
        **style: as ``Axes.contourf`` takes it, such as `levels` and `cmap`.

    >>> from matplotlib.figure import Figure
    >>> ax = contours([[0, 1, -1], [1, 0, 0]], bandwidth=10, ax=Figure().subplots())
    """
    rows, weight, _ = counted_rows(x, sample_weight, 3, "a net")
    colorbar = check_flag("colorbar", colorbar)
    if bandwidth is None:
        bandwidth = usual_bandwidth(weight)
    kappa = kernel_kappa(float(check_number("bandwidth", bandwidth, 1, 90)))
    # The grid's corners lie beyond the rim, on the upper hemisphere, and are clipped.
    east, north = np.meshgrid(*[np.linspace(-1, 1, _GRID)] * 2)
    square = east**2 + north**2
    grid = np.stack([east * np.sqrt(2 - square), north * np.sqrt(2 - square), square - 1], axis=-1)
    offset, density = float(log_kummer(0.5, 1.5, kappa)), np.zeros_like(square)
    for start in range(0, len(rows), _ROWS_AT_ONCE):
        part = slice(start, start + _ROWS_AT_ONCE)
        density += np.exp(kappa * (grid @ rows[part].T) ** 2 - offset) @ weight[part] / weight.sum()

    ax = _net(ax)
    defaults: Any = {"levels": MaxNLocator(7).tick_values(0, density.max()), "zorder": 0}
    if not style.keys() & {"colors", "cmap", "norm"}:  # pale, so that points show on it
        defaults["cmap"] = "Greys"
        defaults["vmin"], defaults["vmax"] = defaults["levels"][1] / 2, 1.8 * density.max()
    filled = ax.contourf(east, north, density, **defaults | style)
    filled.set_clip_path(Circle((0, 0), 1, transform=ax.transData))
    if colorbar:
        ax.figure.colorbar(filled, ax=ax, shrink=0.5, label="density / uniform density")
    return ax


def project(axes: np.ndarray) -> np.ndarray:
    """Page coordinates (2, ...) of unit vectors (..., 3), each taken by its lower end."""
    east, north, up = np.moveaxis(np.where(axes[..., 2:] > _LEVEL, -axes, axes), -1, 0)
    return np.stack([east, north]) / np.sqrt(1 - up)


def _rings(axes: np.ndarray, degrees: np.ndarray) -> np.ndarray:
    """One line (2, m) for all the circles of these half-angles."""
    return _lines([_ellipse(*circle) for circle in zip(axes, degrees, strict=True)])


def _ellipse(axis: np.ndarray, degrees: Any, across: np.ndarray | None = None) -> np.ndarray:
    """Points (m, 3) about `axis`, with one half-angle, or with two along the rows of `across`."""
    across = np.linalg.svd([axis])[2][1:] if across is None else across
    turn, angles = np.stack([np.cos(CIRCLE), np.sin(CIRCLE)], axis=1), np.radians(degrees)
    height = np.linalg.norm(turn * np.cos(angles), axis=1, keepdims=True)
    return height * axis + (turn * np.sin(angles)) @ across


def _lines(curves: list[np.ndarray]) -> np.ndarray:
    """One line (2, m) for all these curves, with gaps between them and across the rim."""
    pieces = []
    for curve in curves:
        gaps = 1 + np.flatnonzero(np.diff(curve[:, 2] > _LEVEL))
        pieces.append(np.insert(curve, [*gaps, len(curve)], np.nan, axis=0))
    return project(np.concatenate(pieces))


def _net(ax: Axes | None) -> Axes:
    """Draw the rim and the grid, unless they are there."""
    ax = new_axes(ax, (6, 6))
    if ax.name != "rectilinear":
        raise ValueError(f"ax must be plain Matplotlib axes, but its projection is {ax.name!r}")
    if not any(line.get_gid() == "dial" for line in ax.lines):
        dips, latitudes = np.radians(np.arange(10, 180, 10)), np.arange(10, 91, 10)
        poles = np.stack([np.sin(dips), 0 * dips, np.cos(dips)], axis=1)
        north = np.tile([0.0, 1.0, 0.0], (len(latitudes), 1))
        for lines in (_rings(poles, np.full(len(poles), 90)), _rings(north, latitudes)):
            ax.plot(*lines, color="0.5", alpha=0.3, linewidth=0.4, zorder=1)
        draw_dial(ax, compass=True)
    return ax


def _layer_style(ax: Axes, style: dict[str, Any]) -> dict[str, Any]:
    """A new colour, unless the net has points of this label already."""
    layers = [line for line in ax.lines if line.get_gid() == "rows"]
    for line in layers:
        if line.get_label() == style.get("label"):
            same = {"color": line.get_color(), "marker": line.get_marker()}
            return point_style(0) | same | style | {"label": None}
    return (
        point_style(len({(to_hex(line.get_color()), line.get_marker()) for line in layers})) | style
    )


def _draw_points(ax: Axes, rows: np.ndarray, style: dict[str, Any]) -> None:
    ax.plot(*project(rows), **_POINT_STYLE | style)


def _outlines(
    shown: Shown, x: Any, sample_weight: Any, prob: float, robust: bool | None
) -> list[np.ndarray | None] | None:
    """Each axis's cone or ellipse, unless it says nothing of the axis."""
    fit, _, components = shown
    size, loc = len(components.loc), normalize_on_host(components.loc)

    def around(axes: np.ndarray, degrees: Any, across: Any = None) -> list[np.ndarray | None]:
        across = [None] * size if across is None else np.reshape(across, (size, 2, 3))
        shapes = zip(axes, np.asarray(degrees, float).reshape(size, -1), across, strict=True)
        return [_ellipse(*shape) if shape[1].max() < 90 else None for shape in shapes]

    is_girdle = shown.round.kappa < 0
    if isinstance(fit, Posterior):
        if components.axes is None:
            return around(loc, fit.axes(prob=prob).cone_degrees)
        draws = np.where(is_girdle[:, None], fit.samples["axes"][..., -1, :], fit.samples["loc"])
        summary = cones_and_ellipses(pooled_draws(draws), prob)
        return around(summary.loc, summary.ellipse_degrees, summary.ellipse_axes)
    if (errors := _errors(fit, x, sample_weight, prob, robust)) is None:
        return None
    if not hasattr(errors, "ellipse_degrees"):
        return around(loc, errors.cone_degrees)
    modes = around(loc, errors.ellipse_degrees, errors.ellipse_axes)
    last = normalize_on_host(shown.round.loc)
    normals = around(last, errors.normal_ellipse_degrees, errors.normal_ellipse_axes)
    return [normals[k] if is_girdle[k] else modes[k] for k in range(size)]


def _errors(fit: Any, x: Any, sample_weight: Any, prob: float, robust: bool | None) -> Any:
    if isinstance(fit, Sets):
        require("prob", prob == 0.95, "must be 0.95 or None for sets, which hold their own cones")
        return fit.errors
    if x is None or isinstance(fit, DiametricalFit | HMMFit):
        return None
    try:
        return uncertainty(x, fit, sample_weight=sample_weight, prob=prob, robust=robust)
    except OtherTableError as error:
        raise ValueError(f"{error}; to draw other rows with no cones, pass prob=None") from None
