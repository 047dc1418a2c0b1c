"""Reads a table of numbers with named rows, such as genes by samples."""

import dataclasses
from collections import Counter
from collections.abc import Iterable, Iterator
from fnmatch import fnmatchcase
from itertools import chain, compress, islice
from operator import itemgetter
from typing import Any

import numpy as np
import pandas as pd

from numpyro_watson.io import annotations
from numpyro_watson.io.cells import MISSING, Numbers, is_number
from numpyro_watson.io.files import PathOrFile
from numpyro_watson.io.matrix_layout import MOST_NAMED, Body, Layout, find_layout
from numpyro_watson.io.messages import TableError, check_limit, either, listed, note, option, quoted
from numpyro_watson.io.rows import SEPARATOR_ADVICE, Row, open_rows
from numpyro_watson.runtime.results import Unpacks

MAX_CELLS = 3 * 10**8
_BLOCK_CELLS = 100_000  # that are held as text at one time


@dataclasses.dataclass(frozen=True, eq=False)
class Matrix(Unpacks):
    """The result of :func:`read_matrix`. It unpacks and indexes as its first four fields.

    Attributes:
        x: the values as in the file, in float64, shape ``(n, p)``. An empty cell is NaN.
        rows: the n rows' names, or ``"line 2"`` and so on if they have none.
        columns: the p columns' headings.
        notes: a sentence for each thing that was assumed or left out.
        table: the same rows with all the file's columns, indexed by line. Annotations are text.

    >>> from io import StringIO
    >>> x, rows, columns, notes = read_matrix(StringIO("gene,a,b\\nTP53,1,2"))
    >>> x, rows, columns
    (array([[1., 2.]]), ['TP53'], ['a', 'b'])
    """

    x: np.ndarray
    rows: list[str] = dataclasses.field(repr=False)
    columns: list[str] = dataclasses.field(repr=False)
    notes: list[str]
    table: pd.DataFrame = dataclasses.field(repr=False)

    def __iter__(self) -> Iterator[Any]:
        return iter((self.x, self.rows, self.columns, self.notes))


def read_matrix(
    path: PathOrFile,
    *,
    drop: Iterable[str] = (),
    keep: Iterable[str] = (),
    select: Iterable[str] = (),
    missing_codes: bool | None = None,
    header: bool | None = None,
    decimal: str | None = None,
    separator: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> Matrix:
    """Read a plain table of numbers, or a featureCounts, GCT, PCL, CDT or GEO series matrix file.

    Columns and rows of annotations are left out, and named in the notes.

    Args:
        path: of a text file, which may be gzipped, or of an .xlsx workbook; or the open file. It
            may hold up to 3 GB when unpacked, 10 million lines and 300 million cells.
        drop: the headings of further columns to leave out, or the names of rows.
        keep: the headings of columns, or the names of first rows, that are data, though they
            look like annotations.
        select: a shell pattern for the headings of the data, such as ``"TPM *"``, or several.
        missing_codes: whether a value such as −999, far from the others, stands for a missing one.
        header: whether the table's first line holds headings. It matters only if they are numbers.
        decimal: ``"."`` or ``","``. The other then separates thousands.
        separator: the character between cells; a space stands for any run of them.
        encoding: of a file that is not UTF-8, UTF-16 or Windows-1252.
        sheet: the name of a workbook's sheet.

    Returns:
        A :class:`Matrix`.

    Raises:
        ValueError: if the file is faulty, or has two readings and no option settles them.

    >>> from io import StringIO
    >>> file = StringIO("Geneid Length s1 s2 s3\\nTP53 2512 10 0 7\\nMYC 4518 3 41 9")
    >>> read_matrix(file, drop=["s2"]).x
    array([[10.,  7.],
           [ 3.,  9.]])
    """
    dropped, kept, notes = _names("drop", drop), _names("keep", keep), list[str]()
    for name, answer in {"header": header, "missing_codes": missing_codes}.items():
        if answer not in (None, True, False):
            raise TableError(f"{name} must be True, False or None, got {answer!r}")
    with open_rows(path, notes, encoding, separator, sheet) as rows:
        layout = find_layout(rows, header, notes)
        body = Body(rows, layout, dropped, kept)
        is_data, name_place = _data_columns(layout, body.first, dropped, kept)
        unselected = _unselected([*compress(layout.headings, is_data)], _names("select", select))
        is_data &= ~np.isin(layout.headings, unselected)
        body.name_place, numbers = name_place, Numbers(rows.separator, decimal)
        x, is_data, others = _convert(body, layout, is_data, numbers)
    numbers.finish(notes)
    body.finish(len(x), notes)

    names = pd.Series([f"line {line}" for line in others.index], others.index, object)
    if name_place is not None:
        names = others[name_place].where(others[name_place] != "", names)
        notes.append(f"Column {_title(layout.headings, name_place)} names the rows.")
    if unknown := set(dropped) - {*layout.headings, *body.left_out, *body.dropped}:
        raise TableError(f"drop names {listed(sorted(unknown))}, which is no column or row")

    columns = [heading or f"column {j + 1}" for j, heading in enumerate(layout.headings)]
    while missing_codes is not False and (codes := annotations.missing_codes_in(x)).size:
        i, j = divmod(int(np.argmax(is_code := np.isin(x, codes))), x.shape[1])
        if missing_codes is None:
            raise TableError(
                f"line {others.index[i]} has {x[i, j]:g}, which may stand for a missing value; "
                f"say if it does, with {either('missing_codes', [True, False])}"
            )
        x[is_code] = np.nan
        note(notes, "Read as codes for a missing value", ", ".join(f"{c:g}" for c in codes))
    values = pd.DataFrame(x, others.index, np.flatnonzero(is_data), copy=False)
    table = _side_by_side(others, values).set_axis(layout.headings, axis=1)
    is_filled = dict(zip(others, (others.to_numpy() != "").any(axis=0), strict=True))
    unused = [j for j in others if j != name_place and (layout.headings[j] or is_filled[j])]
    _note_columns([columns[j] for j in unused], {*dropped, *unselected}, notes)
    columns = list(compress(columns, is_data))
    _note_values(x, list(names), columns, notes)
    annotations.note_doubtful_columns(x, columns, kept, notes)
    return Matrix(x, list(names), columns, notes, table)


def _names(argument: str, given: Any) -> list[str]:
    names = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    if not all(isinstance(name, str) for name in names):
        raise TableError(f"{argument} must be headings, as text, got {given!r:.60}")
    return names


def _title(headings: list[str], place: int) -> str:
    return quoted(headings[place]) if headings[place] else str(place + 1)


def _data_columns(
    layout: Layout, first: list[Row], dropped: list[str], kept: list[str]
) -> tuple[np.ndarray, int | None]:
    """Which columns are data, to judge by the `first` rows, and which names the rows."""
    headings = layout.headings
    if unknown := set(kept) - {*headings, *(row.cells[0] for row in first)}:
        raise TableError(f"keep names {listed(sorted(unknown))}, which is no column")
    columns = list(zip(*(row.cells for row in first), strict=True))
    is_worded = [_is_mostly_text(column) for column in columns]
    counts = (tuple(map(str, range(start, start + len(first)))) for start in (0, 1))
    is_index = not headings[0] or (len(first) > 2 and columns[0] in counts)
    is_data = ~(np.array(is_worded) | [annotations.is_annotation(heading) for heading in headings])
    is_data |= layout.is_declared
    is_data[: max(layout.num_annotations, is_index)] = False
    is_data = (is_data | np.isin(headings, kept)) & ~np.isin(headings, dropped)
    place = int(headings[0].upper() == "GID" and len(headings) > 1)  # a CDT's leaves come first
    if is_index and not layout.is_declared and is_worded[:2] == [False, True]:
        place = 1  # pandas and R number the rows, and keep their names beside the numbers
    names_rows = is_worded[place] or is_index or annotations.is_identifier(headings[place])
    return is_data, place if (names_rows or layout.num_annotations) and not is_data[place] else None


def _unselected(columns: list[str], patterns: list[str]) -> list[str]:
    if not patterns:
        annotations.check_one_kind(columns)
    for pattern in (own for own in patterns if not any(fnmatchcase(c, own) for c in columns)):
        raise TableError(f"select has {quoted(pattern)}, which matches none of {listed(columns)}")
    return [c for c in columns if patterns and not any(fnmatchcase(c, own) for own in patterns)]


def _is_mostly_text(column: tuple[str, ...]) -> bool:
    filled = [cell for cell in column if cell not in MISSING]
    return 2 * sum(map(is_number, filled)) < len(filled)


def _convert(
    body: Body, layout: Layout, is_data: np.ndarray, numbers: Numbers
) -> tuple[np.ndarray, np.ndarray, pd.DataFrame]:
    """The values, the columns that they came from, and the other columns' text by place."""
    _check_columns(is_data, headings := layout.headings)
    width, places = len(headings), np.flatnonzero(is_data)
    rows, others, lines = iter(body), [], list[int]()
    pick, other_places = itemgetter(*places.tolist()), np.flatnonzero(~is_data).tolist()
    stored = bytearray()  # which grows in place, so that the values are never held twice
    has_numbers = np.full(len(places), layout.is_declared)  # or is kept though it has none
    words: dict[int, dict[int, str]] = {}  # by column and line, in columns that began empty
    while block := list(islice(rows, 1 + _BLOCK_CELLS // width)):
        check_limit("the table", (len(lines) + len(block)) * width, MAX_CELLS, "cells")
        own = [row.line for row in block]
        values = numbers.convert(list(chain.from_iterable(pick(row.cells) for row in block)), own)
        has_numbers |= np.isfinite(values).any(axis=0)
        for i, j in np.argwhere(np.isinf(values)).tolist():
            words.setdefault(j, {})[own[i]] = block[i].cells[places[j]]
        for j in (j for j in words if has_numbers[j]):
            (line, cell), place = next(iter(words[j].items())), int(places[j])
            heading = headings[place]
            raise TableError(
                f"line {line}, column {_title(headings, place)}: {quoted(cell)} is not a "
                f"finite number; correct it, leave the cell empty, or pass {option(drop=[heading])}"
            )
        stored += values.tobytes()
        others += [[row.cells[j] for j in other_places] for row in block]
        lines += own
    if not lines:
        raise TableError("the file has no rows of data, only summaries or rows that were dropped")
    index = pd.Index(lines, name="line")
    text = pd.DataFrame(others, index, other_places, dtype=object)
    late = pd.DataFrame({places[j]: words[j] for j in words}, index, places[~has_numbers], object)
    text = _side_by_side(text, late.where(late.notna(), ""))
    is_data = np.isin(np.arange(width), places[has_numbers])
    _check_columns(is_data, headings)
    x = np.frombuffer(stored).reshape(len(lines), -1)
    return x if has_numbers.all() else x.compress(has_numbers, axis=1), is_data, text


def _check_columns(is_data: np.ndarray, headings: list[str]) -> None:
    if is_data.sum() < 2:
        raise TableError(
            f"fewer than two columns hold data, among {listed(headings)}; name any that does, "
            f"as in {option(keep=['HEADING'])}, or {SEPARATOR_ADVICE}"
        )


def _side_by_side(*frames: pd.DataFrame) -> pd.DataFrame:
    """In the order of their columns' places. Older pandas warns of a frame with no columns."""
    filled = [frame for frame in frames if frame.shape[1]] or list(frames[:1])
    return pd.concat(filled, axis=1).sort_index(axis=1)


def _note_columns(unused: list[str], dropped: set[str], notes: list[str]) -> None:
    asked = (name for name in unused if name in dropped)
    note(notes, "Columns left out, as asked", listed(asked, MOST_NAMED))
    if found := [name for name in unused if name not in dropped]:
        notes.append(
            f"Columns left out as text, annotations or empty: {listed(found, MOST_NAMED)}. If one "
            f"is data, name it, as in {option(keep=found[-1:])}."
        )


def _note_values(x: np.ndarray, rows: list[str], columns: list[str], notes: list[str]) -> None:
    notes.insert(0, f"The data run from column {quoted(columns[0])} to {quoted(columns[-1])}.")
    for kind, names in [("Rows", rows), ("Columns", columns)]:
        repeated = (name for name, count in Counter(names).items() if count > 1)
        note(notes, f"{kind} that share a name are all kept", listed(repeated))
    note(notes, "Cells that are empty, or marked as missing, are NaN", str(np.isnan(x).sum() or ""))
