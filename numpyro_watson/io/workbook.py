"""The rows of one sheet of an .xlsx workbook, as text."""

import datetime
import re
import warnings
import zipfile
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import islice
from typing import IO, Any

import openpyxl
from openpyxl.utils import column_index_from_string

from numpyro_watson.io.cells import MEASURE, Typed, narrowed
from numpyro_watson.io.files import MAX_LINES, check_size
from numpyro_watson.io.messages import TableError, check_limit, either, listed, note, on_lines

_ROWS_TO_JUDGE, _COLUMNS_TO_JUDGE = 200, 500
_MAX_CELLS = 3 * 10**8  # empty ones too, which cost a workbook no bytes
_STRICT = b"purl.oclc.org/ooxml"
# What openpyxl does not report while it streams a sheet, by its pattern in the sheet's XML.
_FILLED_COLUMN = re.compile(rb"""[<:]c\s[^>]*?\br=["']([A-Z]+)[^>]*+(?<!/)>\s*+<(?!/)""")
_HIDDEN_ROW = re.compile(rb"""[<:]row(?=[^>]*\shidden=["'][1t])[^>]*\sr=["'](\d+)["']""")
_MERGED = re.compile(rb"""[<:]mergeCell\s[^>]*?ref=["']([A-Z]+)(\d+):[A-Z]+(\d+)["']""")
_PIECE, _LONGEST_TAG = 2**22, 1000


def sheet_rows(
    file: IO[bytes], name: str | None, notes: list[str]
) -> Iterator[tuple[int, list[str]]]:
    """Each row's number and cells, up to its last that is filled. Merged cells are filled down."""
    with _as_refusals():
        with zipfile.ZipFile(file) as archive:
            check_size(sum(part.file_size for part in archive.infolist()))
            if _STRICT in archive.read("_rels/.rels"):
                raise TableError("the workbook is strict OOXML; save it as usual .xlsx or CSV")
        book = _open(file, results=False)
        name = _choose_sheet(book, name, notes)
        width, hidden, merged = _outline(book[name])
        results, count, spans, shown_anyway = None, 0, dict[int, tuple[int, str]](), []
        rows = book[name].iter_rows(max_col=width, values_only=True)
        for line, values in enumerate(rows, 1):
            check_limit("the sheet", line, MAX_LINES, "lines")
            check_limit("the sheet", count := count + len(values), _MAX_CELLS, "cells")
            cells = [_as_text(value) for value in values]
            if results is None and any(cell.startswith("=") for cell in cells):
                results = _open(file, results=True)[name].iter_rows(line, max_col=width)
            if results is not None:
                # A formula that no spreadsheet has worked out stays text, and is not empty.
                for j, cell in enumerate(next(results, ())):
                    if cell.value is not None or cell.data_type == "str":
                        cells[j] = _as_text(cell.value)
            spans |= {j: (last, cells[j]) for j, last in merged.get(line, ()) if j < len(cells)}
            for j, (last, text) in spans.items() if any(cells) else ():
                cells[j : j + 1] = [text] if line <= last else cells[j : j + 1]
            while cells and not cells[-1]:
                cells.pop()
            shown_anyway += [line] * (line in hidden and bool(cells))
            yield line, cells
        note(notes, "Hidden or filtered rows are read too", on_lines(shown_anyway))


def _outline(sheet: Any) -> tuple[int | None, set[int], dict[int, list[tuple[int, int]]]]:
    """The last filled column, the hidden rows, and by row each merged cell's index and last row."""
    found: dict[re.Pattern[bytes], set[Any]] = defaultdict(set)
    with sheet._get_source() as source:
        text = b""
        while piece := source.read(_PIECE):
            text = text[-_LONGEST_TAG:] + piece
            for pattern in (_FILLED_COLUMN, _HIDDEN_ROW, _MERGED):
                found[pattern].update(pattern.findall(text))
    merged = defaultdict(list)
    for column, first, last in found[_MERGED]:
        merged[int(first)].append((column_index_from_string(column.decode()) - 1, int(last)))
    columns = [column_index_from_string(column.decode()) for column in found[_FILLED_COLUMN]]
    return max(columns, default=None), set(map(int, found[_HIDDEN_ROW])), merged


@contextmanager
def _as_refusals() -> Iterator[None]:
    try:
        yield
    except (TableError, MemoryError):
        raise
    except Exception as error:  # a damaged workbook can raise anything, from zip, XML or openpyxl
        raise TableError(
            f"the file is a damaged workbook, or another kind of zip archive ({error!r:.80}); "
            "save the table as .xlsx or CSV"
        ) from None


def _open(file: IO[bytes], results: bool) -> Any:
    with warnings.catch_warnings(action="ignore"):  # of styles and charts that it passes over
        book = openpyxl.load_workbook(file, read_only=True, data_only=results, keep_links=False)
    for sheet in book.worksheets:
        sheet.reset_dimensions()  # some programs record too few, and rows would be lost
    return book


def _choose_sheet(book: Any, name: str | None, notes: list[str]) -> str:
    names = [sheet.title for sheet in book.worksheets]
    if name is not None and name not in names:
        raise TableError(f"the workbook has no sheet {name!r}, only {listed(names)}")
    if name is not None or len(names) == 1:
        return names[0] if name is None else name
    names = [name for name in names if book[name].sheet_state == "visible"] or names
    tables = [name for name in names if _has_numbers(book[name])] or names[:1]
    if len(tables) > 1:
        raise TableError(f"{len(tables)} sheets hold numbers; pass {either('sheet', tables)}")
    notes.append(f"The sheet {tables[0]!r} is read, since no other visible one has a table.")
    return tables[0]


def _has_numbers(sheet: Any) -> bool:
    rows = islice(sheet.iter_rows(max_col=_COLUMNS_TO_JUDGE, values_only=True), _ROWS_TO_JUDGE)
    return sum(any(MEASURE.fullmatch(_as_text(value)) for value in row) for row in rows) > 1


def _as_text(value: Any) -> str:
    if value is None:
        return ""
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        return value.date().isoformat()
    if type(value) in (int, float):
        return Typed(value)
    return narrowed(str(getattr(value, "text", value)).strip())  # an array formula has a `text`
