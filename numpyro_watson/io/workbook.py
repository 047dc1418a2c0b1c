"""The rows of one sheet of an .xlsx workbook, as text."""

import datetime
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import islice
from typing import IO, Any

import openpyxl

from numpyro_watson.io.cells import MEASURE
from numpyro_watson.io.files import check_lines, check_size
from numpyro_watson.io.messages import TableError, listed, option, quoted

_ROWS_TO_JUDGE = 200
_MAX_CELLS = 3 * 10**8  # empty ones too, which cost a workbook no bytes


def sheet_rows(
    file: IO[bytes], name: str | None, notes: list[str]
) -> Iterator[tuple[int, list[str]]]:
    """Each row's number and cells, up to its last that is filled."""
    with _as_refusals():
        with zipfile.ZipFile(file) as archive:
            check_size(sum(part.file_size for part in archive.infolist()))
        book = _open(file, results=False)
        name = _choose_sheet(book, name, notes)
        results, count = None, 0
        for line, values in enumerate(_sheet(book, name).iter_rows(values_only=True), 1):
            check_lines(line)
            if (count := count + len(values)) > _MAX_CELLS:
                raise TableError(f"the sheet is over the limit of {_MAX_CELLS:,} cells")
            cells = [_as_text(value) for value in values]
            if results is None and any(cell.startswith("=") for cell in cells):
                results = _sheet(_open(file, results=True), name).iter_rows(min_row=line)
            if results is not None:
                # A formula that no spreadsheet has worked out stays text, and is not empty.
                for j, cell in enumerate(next(results, ())):
                    if cell.value is not None or cell.data_type == "str":
                        cells[j] = _as_text(cell.value)
            while cells and not cells[-1]:
                cells.pop()
            yield line, cells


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
        return openpyxl.load_workbook(file, read_only=True, data_only=results, keep_links=False)


def _sheet(book: Any, name: str) -> Any:
    sheet = book[name]
    sheet.reset_dimensions()  # some programs record too few, and rows would be lost
    return sheet


def _choose_sheet(book: Any, name: str | None, notes: list[str]) -> str:
    names = [sheet.title for sheet in book.worksheets]
    if name is not None and name not in names:
        raise TableError(f"the workbook has no sheet {name!r}, only {listed(names)}")
    if name is not None or len(names) == 1:
        return names[0] if name is None else name
    tables = [name for name in names if _has_numbers(_sheet(book, name))] or names[:1]
    if len(tables) > 1:
        raise TableError(
            f"the sheets {listed(tables)} all hold numbers; choose, as in {option(sheet=tables[0])}"
        )
    notes.append(f"The sheet {quoted(tables[0])} is read, since no other holds a table of numbers.")
    return tables[0]


def _has_numbers(sheet: Any) -> bool:
    rows = islice(sheet.iter_rows(values_only=True), _ROWS_TO_JUDGE)
    return sum(any(MEASURE.fullmatch(_as_text(value)) for value in row) for row in rows) > 1


def _as_text(value: Any) -> str:
    if value is None:
        return ""
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        return value.date().isoformat()
    return str(getattr(value, "text", value)).strip()  # an array formula keeps its own in `text`
