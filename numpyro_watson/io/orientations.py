"""Reads a field table of planes, lines, vectors or angles in the plane."""

import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd

from numpyro_watson.io.angles import AngleReader
from numpyro_watson.io.cells import Numbers
from numpyro_watson.io.choosing import Where, check_pooling, chosen, kind_of_rows, values_in
from numpyro_watson.io.doubts import check_roles
from numpyro_watson.io.field_table import FieldTable, read_field_table
from numpyro_watson.io.files import PathOrFile
from numpyro_watson.io.messages import (
    BadRowsError,
    DoubtError,
    TableError,
    listed,
    note,
    on_lines,
    option,
    quoted,
)
from numpyro_watson.io.readings import read_axes, read_weights
from numpyro_watson.io.roles import check_columns, find_roles
from numpyro_watson.io.rows import open_rows
from numpyro_watson.unpacking import Unpacks

_ROWS_TO_TRY, _MOST_GROUPS = 300, 100
_KINDS = {
    "dip direction": "planes, by dip direction and dip",
    "strike": "planes, by strike and dip",
    "left-hand strike": "planes, by left-hand strike and dip",
    "trend": "lines, by trend and plunge",
    "declination": "lines, by declination and inclination",
    "vector": "vectors",
    "azimuth": "lines in the plane, clockwise from north",
    "angle": "lines in the plane, anticlockwise from the x axis",
}


@dataclasses.dataclass(frozen=True, eq=False)
class Orientations(Unpacks):
    """The result of :func:`read_orientations`. It unpacks and indexes as its first four fields.

    Attributes:
        x: unit vectors ``(n, 3)`` in float64: east, north and up. A plane is given by its downward
            pole. One angle in the plane gives ``(n, 2)``.
        sample_weight: the counts or weights ``(n,)``, or None if the file has none.
        table: the file's own columns for those n rows, as text, indexed by line.
        notes: a sentence for each thing that was assumed or left out.
        left_out: the same as `table`, for the rows that lack an angle, were not chosen, or were
            skipped as bad.
        convention: how the file gives an orientation: ``"dip direction"``, ``"strike"``,
            ``"left-hand strike"``, ``"trend"``, ``"declination"``, ``"vector"``, ``"azimuth"`` or
            ``"angle"``.
        angles: the n rows in that convention, as numbers in degrees. A strike follows its rule.
        has_quadrant_bearings: whether its bearings are written as N38E is.
        has_dip_letters: whether compass letters say which way its planes dip.
        has_counts: whether `sample_weight` counts readings. Otherwise its scale means nothing.

    >>> from io import StringIO
    >>> found = read_orientations(StringIO("trend,plunge,count\\n90,0,3\\n0,90,1"))
    >>> found.convention, found.sample_weight, found.has_counts
    ('trend', array([3., 1.]), True)
    """

    x: np.ndarray
    sample_weight: np.ndarray | None
    table: pd.DataFrame = dataclasses.field(repr=False)
    notes: list[str]
    left_out: pd.DataFrame = dataclasses.field(repr=False)
    convention: str
    angles: pd.DataFrame = dataclasses.field(repr=False)
    has_quadrant_bearings: bool
    has_dip_letters: bool
    has_counts: bool

    def __iter__(self) -> Iterator[Any]:
        return iter((self.x, self.sample_weight, self.table, self.notes))


def read_orientations(
    path: PathOrFile,
    *,
    columns: Sequence[str | None] | Mapping[str, str | None] | None = None,
    where: Mapping[str, Any] | None = None,
    skip_bad_rows: bool = False,
    unit: str | None = None,
    decimal: str | None = None,
    separator: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> Orientations:
    """Read planes, lines, vectors or single angles, in the notations of a field book.

    The headings say what the columns are. Columns that give one thing twice are checked against
    each other, and a row that lacks an angle is left out and named in the notes.

    Args:
        path: as for :func:`read_matrix`, but with at most 20 million cells. It may also be a MagIC
            file, whose tables count as sheets, or GeoJSON.
        columns: what each column is, in order, as ``("dip", "dip direction")``, with None for one
            that is not to be read. Or a dict from such meanings to headings, with None for a
            meaning that no column has. The meanings are "strike", "right-hand strike", "left-hand
            strike", "dip direction", "dip", "dip quadrant", "trend", "plunge", "declination",
            "inclination", "x", "y", "z", "east", "north", "up", "down", "azimuth", "angle", "count"
            and "weight", or two angles that share a cell, as in "strike/dip".
        where: a dict from headings to a value, or to several. Only rows that have such a value
            under each heading are read. Case does not matter, and 100 matches 100.0.
        skip_bad_rows: leave out the rows that cannot be read, and name them in the notes.
        unit: ``"degrees"``, ``"radians"`` or ``"gons"``, whatever the file says.
        decimal, separator, encoding, sheet: as for :func:`read_matrix`.

    Returns:
        An :class:`Orientations`.

    Raises:
        ValueError: if the file is faulty, or has two readings and no option settles them.

    >>> from io import StringIO
    >>> x, sample_weight, table, notes = read_orientations(StringIO("strike;dip\\nN90E;30 N"))
    >>> x.round(2) + 0
    array([[ 0.  , -0.5 , -0.87]])
    """
    with open_table(path, columns, encoding=encoding, separator=separator, sheet=sheet) as own:
        return orientations_in(*own, where, skip_bad_rows, unit, decimal)


@contextmanager
def open_table(path: PathOrFile, columns: Any, **file: Any) -> Iterator[tuple[FieldTable, list]]:
    check_columns(columns)
    with open_rows(path, notes := list[str](), **file) as rows:
        yield read_field_table(rows, columns, notes), notes


def groups_in(
    table: FieldTable, notes: list[str], by: str, where: Where, *options: Any
) -> dict[str, Orientations | TableError]:
    """By the value under the heading `by`. A group with a fault that no option mends has that."""
    cells = chosen(table, where, []).cells[table.place_of(by, "--by")]
    if len(values := values_in(cells, with_missing=True)) > _MOST_GROUPS:
        fault = f"--by makes {len(values)} groups, over the limit of {_MOST_GROUPS}"
        raise TableError(f"{fault}; choose some with --where")
    groups = dict[str, Orientations | TableError]()
    for value in values.values():
        try:
            groups[value] = orientations_in(table, notes, {**(where or {}), by: value}, *options)
        except TableError as error:
            error.args, groups[value] = (f"where {by} is {quoted(value)}, {error}",), error
            if "`" in str(error):  # it offers an option
                raise
    if not any(isinstance(group, Orientations) for group in groups.values()):
        raise next(error for error in groups.values() if isinstance(error, TableError))
    return groups


def orientations_in(
    whole: FieldTable, notes: list[str], where: Where, skip: bool, unit: Any, decimal: Any
) -> Orientations:
    """Read the chosen rows, and again without any bad ones, until no fault is left."""
    if skip not in (True, False):
        raise TableError(f"skip_bad_rows must be True or False, got {skip!r:.60}")
    table, found = chosen(whole, where, notes := notes.copy()), None
    num_chosen, kind = len(table.cells), kind_of_rows(table, where)

    def reader(table: FieldTable) -> AngleReader:
        check_roles(table, roles := find_roles(table, kind))
        return AngleReader(table, roles, unit, Numbers(table.separator, decimal), notes.copy())

    def can_work(answer: Any) -> bool:
        """Whether it reads most of the first rows, or leads to a question with its own offers."""
        first = table._replace(cells=table.cells[:_ROWS_TO_TRY], columns=answer)
        try:
            read_axes(reader(first))
        except BadRowsError as error:
            return 2 * len(error.lines) <= len(first.cells) or "`" in str(error)
        except TableError as error:
            return "`" in str(error)
        return True

    while found is None:
        try:
            if misfits := list(table.misfits):  # chosen or not, since their cells may have moved
                raise BadRowsError(table.misfits[misfits[0]], misfits)
            found = _read(whole, reader(table))
        except DoubtError as error:
            working = [answer for answer in error.answers if can_work(answer)]
            raise TableError(*DoubtError(error.doubt, working).args) from None
        except BadRowsError as error:
            table = table._replace(cells=table.cells.drop(error.lines, errors="ignore"), misfits={})
            if not skip or table.cells.empty:
                # If most rows are bad, the fault is likely to lie in how the table is being read.
                offer = f"; or skip such rows, with {option(skip_bad_rows=True)}"
                raise TableError(f"{error}{offer * (2 * len(table.cells) >= num_chosen)}") from None
            lines, cause = on_lines(error.lines, len(error.lines)), str(error).partition("; ")[0]
            notes.append(f"Skipped as bad: {lines}. The first fault is this: {cause}.")
    check_pooling(table._replace(cells=table.cells.loc[found.table.index]), where, found.notes)
    return found


def _read(whole: FieldTable, reader: AngleReader) -> Orientations:
    reading, table, notes = read_axes(reader), reader.table, reader.notes
    is_whole = ~np.isnan(reading.x).any(axis=1)
    if not is_whole.any():
        raise TableError(f"no row has a value in each of {listed(reading.titles.values())}")
    reader.note("Left out, for lack of an angle", ~is_whole)
    weight, has_counts = read_weights(reader, is_whole)
    reader.numbers.finish(notes)

    convention = "vector" if "z" in reading.angles else next(iter(reading.angles))
    titles = listed(dict.fromkeys(reading.titles.values()))
    notes.insert(0, f"Read as {_KINDS[convention]}: {titles}.")
    note(notes, "Columns not used", listed(map(table.title, table.filled(reader.used))))
    own, lines = whole.cells.set_axis(table.headings, axis=1), table.cells.index[is_whole]
    return Orientations(
        x=reading.x[is_whole],
        sample_weight=weight,
        table=own.loc[lines],
        notes=notes,
        left_out=own.drop(lines),
        convention=convention,
        angles=pd.DataFrame(reading.angles, table.cells.index)[is_whole],
        has_quadrant_bearings=reading.is_quadrant,
        has_dip_letters=reading.has_letters,
        has_counts=has_counts,
    )
