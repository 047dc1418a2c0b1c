"""Reads a field table of planes, lines, vectors or angles in the plane."""

import dataclasses
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd

from numpyro_watson.io.angles import AngleReader
from numpyro_watson.io.cells import MISSING, Numbers
from numpyro_watson.io.field_table import FieldTable, read_field_table
from numpyro_watson.io.files import PathOrFile
from numpyro_watson.io.headings import dual_meanings, hint_in
from numpyro_watson.io.messages import (
    BadRowsError,
    DoubtError,
    TableError,
    either,
    listed,
    note,
    on_lines,
    option,
    quoted,
)
from numpyro_watson.io.readings import read_axes, read_weights
from numpyro_watson.io.roles import check_columns, check_roles, find_roles
from numpyro_watson.io.rows import open_rows
from numpyro_watson.runtime.results import Unpacks

Where = Mapping[str, Any] | None
_TYPE = re.compile(
    r"(?i)type|\b(kind|e?struct|feature|element|fabric|class|categor|tipo|(typ|art)\b)"
)
_PLACE = re.compile(r"(?i)(station|site|outcrop|locality|location|domain|hole)( ?_?(id|name))?$")
_FRAME = re.compile(r"(?i)tilt.?corr|coord\w*.?(sys|frame)|reference.?frame")
_FRAMES = re.compile(r"geographic|in.?situ|stratigraphic|tilt.?corrected|specimen|geo|tc|is")
_ROW_KINDS = {
    "planes": r"p|plan(es?|ar|o)?|bedding|foliation|cleavage|schistosity|joint|fault|vein|s\d",
    "lines": r"l|line(s|ar|a)?|.*lineation|(fold )?(axis|hinge)|stria\w*|slickenlines?|l\d",
}


def _key(cell: str) -> str:
    """The form in which values are compared: "Joint" is "joint", and 100.0 is 100."""
    return re.sub(r"(?<=\d)\.0+$", "", cell.strip().casefold())


def chosen(table: FieldTable, where: Where, notes: list[str]) -> FieldTable:
    if not isinstance(where, Mapping | None) or not all(isinstance(h, str) for h in where or ()):
        raise TableError(f"where must be a dict from headings to values, got {where!r:.60}")
    for heading, wanted in (where or {}).items():
        cells = table.cells[table.place_of(heading, "where")]
        is_several = isinstance(wanted, Iterable) and not isinstance(wanted, str)
        values = [str(value) for value in (wanted if is_several else [wanted])]
        present = values_in(cells, with_missing=True)
        if (absent := [value for value in values if _key(value) not in present]) or not values:
            lack = f"no row that is left has {listed(absent) or 'no value'}"
            raise TableError(f"{lack} in {quoted(heading)}, which holds {listed(cells.unique())}")
        table = table._replace(cells=table.cells[cells.map(_key).isin({*map(_key, values)})])
        notes.append(
            f"{len(table.cells)} of {len(cells)} rows have {listed(values)} in {heading!r}."
        )
    return _magic_results(table, where, notes) if "dir_dec" in table.headings else table


def _magic_results(table: FieldTable, where: Where, notes: list[str]) -> FieldTable:
    """Keep each good direction of a MagIC table once, and leave out any planes among lines."""
    cells = table.cells

    def under(heading: str) -> pd.Series:
        is_there = heading in table.headings
        return cells[table.headings.index(heading)].map(_key) if is_there else cells[0].str[:0]

    def without(cause: str, is_out: pd.Series) -> pd.DataFrame:
        note(notes, f"Left out, as {cause}", on_lines(cells.index[is_out]))
        return cells[~is_out]

    if "result_quality" not in map(str.casefold, where or ()):
        cells = without("their result_quality is bad", under("result_quality") == "b")
    is_result, codes = ~under("dir_dec").isin(MISSING), under("method_codes")
    # A mean of lines and planes has their codes too, and is itself a line.
    is_plane = is_result & codes.str.contains("de-bfp") & ~codes.str.contains("de-bfl|de-fm")
    if (is_plane != is_result).any():
        cells = without("they are best-fit planes (DE-BFP) among lines", is_plane)
    elif is_plane.any():
        notes.append("The rows are best-fit planes (DE-BFP), and the directions are their poles.")
    if name := next((h for h in ("specimen", "sample", "site") if h in table.headings), None):
        results = pd.concat(map(under, (name, "dir_dec", "dir_inc")), axis=1)
        is_whole = ~results.isin(MISSING).any(axis=1)
        cells = without("they repeat a result", results.duplicated() & is_whole)
    if cells.empty and not table.cells.empty:
        raise TableError(f"every row is bad; pass {either('where', [{'result_quality': 'b'}])}")
    return table._replace(cells=cells)


def kind_of_rows(table: FieldTable, where: Where) -> str | None:
    """Return "planes" or "lines", if a column says which the rows are, and no heading does."""
    hints = {hint_in(heading) for heading in table.headings}
    has_rake = any(re.search("(?i)rake|pitch", heading) for heading in table.headings)
    if has_rake or ({"dip", "plunge"} <= hints and not any(map(dual_meanings, table.headings))):
        return None
    for j in (j for j in table.cells if _TYPE.search(table.headings[j])):
        values = values_in(table.cells[j])
        kinds = [k for k, form in _ROW_KINDS.items() if any(re.fullmatch(form, v) for v in values)]
        if len(kinds) > 1:
            raise _unpooled(table, where, j, "planes and lines")
        if kinds and all(re.fullmatch(_ROW_KINDS[kinds[0]], value) for value in values):
            return kinds[0]
    return None


def check_pooling(table: FieldTable, where: Where, notes: list[str]) -> None:
    """Refuse rows in several coordinate frames, and note any column that sorts the rows."""
    for j in (j for j in table.cells if table.title(j) not in (where or ())):
        heading, values = table.headings[j], values_in(table.cells[j])
        if len(values) > 1 and (_FRAME.search(heading) or all(map(_FRAMES.fullmatch, values))):
            raise _unpooled(table, where, j, "several coordinate frames")
        is_repeated = _PLACE.match(heading) and 3 * len(values) <= len(table.cells)
        if len(values) > 1 and (_TYPE.search(heading) or is_repeated):
            notes.append(
                f"Column {quoted(table.title(j))} varies, with {listed(values.values(), 6)}, and "
                f"all are pooled. Choose with {either('where', _choices(table, where, j)[:1])}."
            )


def values_in(cells: pd.Series, with_missing: bool = False) -> dict[str, str]:
    return {_key(c): c for c in cells.unique() if with_missing or c not in MISSING}


def _choices(table: FieldTable, where: Where, place: int) -> list[dict[str, Any]]:
    return [
        {**(where or {}), table.title(place): v} for v in values_in(table.cells[place]).values()
    ]


def _unpooled(table: FieldTable, where: Where, place: int, what: str) -> TableError:
    fault = f"column {quoted(table.title(place))} shows {what}, which cannot be pooled"
    return TableError(f"{fault}; choose with {either('where', _choices(table, where, place))}")


_ROWS_TO_TRY = 300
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
