"""A matrix's rows as unit vectors. Once they are centred, a cosine is a correlation."""

from argparse import Namespace
from typing import NamedTuple

import numpy as np
import pandas as pd

from numpyro_watson.cli.gaps import fill_gaps, unit_profiles
from numpyro_watson.cli.parser import DEFAULT_GROUPS
from numpyro_watson.io import Matrix
from numpyro_watson.io.messages import listed

_ROWS_PER_GROUP = 10  # a small table gets fewer groups by default
_LARGE_COUNT = 1000


class Profiles(NamedTuple):
    x: np.ndarray
    rows: list[str]
    columns: list[str]
    notes: list[str]
    table: pd.DataFrame  # the file's own columns, for every row
    is_used: np.ndarray  # which of those rows are in x
    candidates: list[int]
    gappy: np.ndarray | None  # the rows of x before their gaps were filled, if they had any


def as_profiles(matrix: Matrix, arguments: Namespace) -> Profiles:
    values, rows, columns, notes = matrix
    table, notes, centre = matrix.table, list(notes), not arguments.no_centre
    if arguments.transpose:
        values, rows, columns = values.T, columns, rows
        table = pd.DataFrame(values, columns=columns)
        table.insert(0, "name", rows, allow_duplicates=True)
    if arguments.log or arguments.pseudocount is not None:
        values = _logarithms(values, rows, columns, arguments.pseudocount, notes)
    elif np.nanmin(values) >= 0 and np.nanmax(values) > _LARGE_COUNT and not (values % 1 > 0).any():
        notes.append("The values look like counts; for their logarithms, pass --pseudocount 1.")
    if len(columns) < 2 + centre:
        raise ValueError(
            "centred rows of two columns all share one axis; pass --no-centre"
            if len(columns) == 2
            else "--transpose needs at least two rows"
        )

    high, low = np.fmax.reduce(values, axis=1), np.fmin.reduce(values, axis=1)
    is_used = high > low if centre else np.maximum(high, -low) > 0
    if not is_used.any():
        raise ValueError("every row is empty or flat")
    x = values[is_used]
    x /= np.maximum(high, -low)[is_used, None]  # so that no square overflows
    is_gap = np.isnan(x)
    notes.append(f"Each row is {'centred and ' * centre}scaled to unit length.")
    if gaps := is_gap.sum():
        rows_with_gaps = is_gap.any(axis=1).sum()
        notes.append(f"{gaps} empty cells in {rows_with_gaps} rows were estimated from the others.")
        gappy, x = x, fill_gaps(x, np.zeros(len(x), int), centre, arguments.seed).expected
    else:
        gappy, x = None, unit_profiles(x, centre)
    names = np.array(rows, object)
    if not is_used.all():
        unused = names[~is_used]
        notes.append(f"{len(unused)} empty or flat rows were left out: {listed(unused, 5)}.")
    sizes = arguments.groups or [int(np.clip(len(x) // _ROWS_PER_GROUP, 1, DEFAULT_GROUPS))]
    if not 1 <= min(sizes) <= max(sizes) <= len(x):
        raise ValueError(f"--groups must be from 1 to the number of rows, {len(x)}")
    return Profiles(x, names[is_used].tolist(), columns, notes, table, is_used, sizes, gappy)


def _logarithms(
    values: np.ndarray, rows: list[str], columns: list[str], added: float | None, notes: list[str]
) -> np.ndarray:
    if added is not None and not 0 < added < np.inf:
        raise ValueError("--pseudocount must be a positive number")
    shifted = values + (added or 0)
    if (is_bad := shifted <= 0).any():
        i, j = np.unravel_index(is_bad.argmax(), is_bad.shape)
        advice = "; for counts, pass --pseudocount 1" * bool(values[i, j] == 0)
        raise ValueError(
            f"logarithms need positive values, but {rows[i]}, {columns[j]} is "
            f"{values[i, j]:g}{advice}"
        )
    notes.append("Logarithms are taken" + (f", after adding {added:g}." if added else "."))
    return np.log(shifted, out=shifted)
