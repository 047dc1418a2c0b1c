"""The mixtures from which sets are made."""

import os
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
from jax import Array

from numpyro_watson.fit.mixture import fit_each
from numpyro_watson.fit.options import Options
from numpyro_watson.fit.results import MixtureFit
from numpyro_watson.tables.sources import open_table

MIN_ROWS_PER_SET = 5  # fewer readings can agree by chance, the more so once they are rounded
SHAPES: dict[str, dict[str, Any]] = {"round": {"kind": "bipolar"}, "oval": {"family": "bingham"}}
# Numbers of caps are tried in two stages, each with one compiled program, until _PATIENCE in a row
# have brought no lower BIC.
_STAGES, _PATIENCE = (range(1, 9), range(9, 19)), 2
# The caps only have to outline the density, so their search is shorter than a default fit's. With
# half as many swaps, it sometimes leaves a rare set in the background.
_QUICK = {"num_restarts": 8, "num_swaps": 10, "tol": 1e-5}


def best_caps(key: Array, x: np.ndarray, weight: np.ndarray, background: bool) -> MixtureFit:
    """Return the mixture of caps with the lowest BIC."""
    fits: list[MixtureFit] = []
    for stage in _STAGES:
        sizes = [size for size in stage if size <= most_sets(weight)]
        for fit in _fits(key, x, weight, sizes, "round", background, **_QUICK) if sizes else ():
            if (fits := [*fits, fit]).index(best := min(fits, key=_rank)) < len(fits) - _PATIENCE:
                return best
    return min(fits, key=_rank)


def best_of_sizes(
    key: Array,
    x: np.ndarray,
    weight: np.ndarray,
    sizes: Sequence[int],
    models: list[tuple[str, bool]],
) -> MixtureFit:
    """Return the mixture with the lowest BIC, among `models`: pairs (shape, background)."""
    # Each model compiles a program of its own, and that can go on side by side.
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        groups = pool.map(lambda model: list(_fits(key, x, weight, sizes, *model)), models)
        return min((fit for group in groups for fit in group), key=_rank)


def most_sets(weight: np.ndarray) -> int:
    return round(weight.sum()) // MIN_ROWS_PER_SET


def _fits(
    key: Array,
    x: np.ndarray,
    weight: np.ndarray,
    sizes: Sequence[int],
    shape: str,
    background: bool,
    **search: Any,
) -> Iterator[MixtureFit]:
    least = (MIN_ROWS_PER_SET - 0.5) / weight.sum()
    shared: Any = {"background": background, "min_weight": least, "progress_bar": False}
    options = Options(**shared, **SHAPES[shape], **search)
    source = open_table(x, weight.astype(x.dtype))
    return map(jax.device_get, fit_each(key, source, "num_sets", tuple(sizes), options))


def _rank(fit: MixtureFit) -> tuple[bool, float]:
    return bool(fit.degenerate), float(fit.bic)
