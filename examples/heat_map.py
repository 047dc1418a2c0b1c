"""Draws groups of correlated and anti-correlated rows."""

from itertools import groupby
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

MAX_TICKS = 30


def save_heat_map(
    path: Path, title: str, x: np.ndarray, columns: list[str], labels: np.ndarray, cos: np.ndarray
) -> None:
    """Draw unit rows `x` by group, and within each by falling cosine `cos` to the group's axis."""
    order = np.lexsort((-cos, labels))
    groups, sizes = np.unique(labels, return_counts=True)
    ends = np.cumsum(sizes)
    figure = Figure(figsize=(11, 8.5), layout="constrained")
    heat, side = figure.subplots(1, 2, width_ratios=(5, 1), sharey=True)

    scaled = x[order] * np.sqrt(x.shape[1])
    image = heat.imshow(scaled, aspect="auto", cmap="RdBu_r", vmin=-3, vmax=3, interpolation="none")
    heat.set_title(title, parse_math=False)
    names = [f"group {k + 1}\n{size} rows" for k, size in zip(groups, sizes, strict=True)]
    heat.set_yticks(ends - sizes / 2 - 0.5, names)
    heat.set_xticks(
        *_column_ticks(columns), rotation=45, ha="right", rotation_mode="anchor", parse_math=False
    )
    figure.colorbar(
        image, ax=side, shrink=0.5, extend="both", label="value / the row's root mean square"
    )

    place = np.arange(len(x))
    side.fill_betweenx(place, np.maximum(cos[order], 0), step="mid", color="0.25", linewidth=0)
    side.fill_betweenx(place, np.minimum(cos[order], 0), step="mid", color="orange", linewidth=0)
    side.set(
        xlim=(-1, 1), xticks=(-1, 0, 1), title="against | with", xlabel="cosine to the group's axis"
    )
    side.tick_params(left=False)
    for end in ends[:-1]:
        for panel in (heat, side):
            panel.axhline(end - 0.5, color="black", linewidth=1.2)
    figure.savefig(path, dpi=130)


def _column_ticks(columns: list[str]) -> tuple[list[float], list[str]]:
    """One tick for each run of equal names, thinned until they fit."""
    names, lengths = zip(*((name, len(list(run))) for name, run in groupby(columns)), strict=True)
    middles = np.cumsum(lengths) - np.array(lengths) / 2 - 0.5
    step = -(-len(names) // MAX_TICKS)
    return list(middles[::step]), list(names[::step])
