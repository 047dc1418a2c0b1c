"""Reads a CSV or TSV of numbers as people save them, and notes each thing that it assumed."""

import codecs
import csv
import io
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

EMPTY = {"", "na", "n/a", "#n/a", "nan", "null"}
NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?", re.IGNORECASE)
DECIMAL_COMMA = re.compile(r"[+-]?\d*,\d+(e[+-]?\d+)?", re.IGNORECASE)
NAME_HEADING = re.compile(r"|(.*[ _.])?(genes?|ids?|index|names?|rownames|probe)", re.IGNORECASE)


class TableError(ValueError):
    """The file cannot be read without guessing."""


class Table(NamedTuple):
    values: np.ndarray  # NaN where a cell is empty
    rows: list[str]
    columns: list[str]
    notes: list[str]


def read_table(path: Path, encoding: str | None = None, header: bool = True) -> Table:
    """Read a table with one item a row, and optionally their names in a column of text."""
    lines, delimiter = _split(_decode(path.read_bytes(), encoding))
    notes: list[str] = []
    names = _take_header(lines, notes) if header else None
    if not lines:
        raise TableError("the file has no rows of data")
    line_numbers = list(lines)
    cells = _rectangle(lines, names)
    width = cells.shape[1]
    # R leaves out the heading above the row names.
    names = ["", *names][-width:] if names else [f"column {j + 1}" for j in range(width)]

    spelled = np.char.replace(cells, "−", "-")
    if delimiter != ",":
        spelled = _with_decimal_points(spelled, delimiter, notes)
    empty = np.isin(np.char.lower(cells), list(EMPTY))
    numeric = np.vectorize(lambda cell: bool(NUMBER.fullmatch(cell)))(spelled)
    is_data = numeric.any(axis=0)
    is_data[0] &= not _holds_names(names[0], spelled, numeric, empty)
    values = np.where(numeric, spelled, "nan").astype(float)
    for i, j in np.argwhere(is_data & ~empty & ~np.isfinite(values))[:1]:
        raise TableError(
            f"line {line_numbers[i]}, {names[j]!r}: {str(cells[i, j])!r} is not a finite number; "
            "correct it or leave the cell empty"
        )
    if is_data.sum() < 2:
        raise TableError("fewer than two columns hold numbers; separate cells by , ; or tabs")

    rows = [f"line {number}" for number in line_numbers]
    text_columns = list(np.flatnonzero(~is_data & ~empty.all(axis=0)))
    if text_columns and text_columns[0] == 0:
        rows = [str(name) or row for name, row in zip(cells[:, 0], rows, strict=True)]
        notes.append("The first column names the rows.")
    if rows[-1].lower() in ("total", "sum", "mean"):
        notes.append(f"The last row, {rows[-1]!r}, is read as data; delete it if it is a summary.")
    if unused := [repr(names[j]) for j in np.flatnonzero(~is_data) if j]:
        notes.append(f"Left out, since they hold no numbers: columns {', '.join(unused)}.")
    return Table(values[:, is_data], rows, [names[j] for j in np.flatnonzero(is_data)], notes)


def _decode(content: bytes, encoding: str | None) -> str:
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
        raise TableError("this is a workbook or an archive; save the table as CSV")
    has_utf16_mark = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        text = content.decode(encoding or ("utf-16" if has_utf16_mark else "utf-8"))
    except (UnicodeError, LookupError) as error:
        raise TableError(f"{error}; name the file's encoding, as in --encoding cp1252") from None
    if "\0" in text:
        raise TableError("this is not UTF-8 text; name its encoding, as in --encoding utf-16-le")
    return text.removeprefix("\ufeff")


def _split(text: str) -> tuple[dict[int, list[str]], str]:
    """Cells by line number, without blank lines or leading comments, and the delimiter."""
    text = text.rstrip("\x1a")
    for delimiter in "\t;,":  # commas last, since they may be decimal marks
        source = io.StringIO(text, newline="")
        reader = csv.reader(source, delimiter=delimiter, skipinitialspace=True)
        lines: dict[int, list[str]] = {}
        try:
            for cells in reader:
                cells = [cell.strip() for cell in cells]
                is_remark = not lines and not any(cells[1:]) and re.match("#|sep=", "".join(cells))
                if any(cells) and not is_remark:
                    lines[reader.line_num] = cells
        except csv.Error as error:
            if delimiter == ",":
                raise TableError(f"line {reader.line_num}: {error}") from None
            continue
        if 2 * sum(len(cells) > 1 for cells in lines.values()) > len(lines):
            break
    return lines, delimiter


def _take_header(lines: dict[int, list[str]], notes: list[str]) -> list[str] | None:
    """Remove and return the first line, unless it is all numbers."""
    if not lines:
        return None
    number, cells = next(iter(lines.items()))
    if len(cells) > 2 and not any(cells[1:]):
        raise TableError(f"line {number} looks like a title; delete it or start it with #")
    like_data = [
        cell.lower() in EMPTY or NUMBER.fullmatch(cell.replace(",", ".").replace("−", "-"))
        for cell in cells
    ]
    if all(like_data) and cells[0]:
        notes.append(f"Line {number} holds only numbers, so it is read as data.")
        return None
    if all(like_data[1:]):
        notes.append(f"Line {number} is read as column names; if it is data, pass --no-header.")
    return lines.pop(number)


def _rectangle(lines: dict[int, list[str]], names: list[str] | None) -> np.ndarray:
    """The cells as an array, once each line is known to have as many as the header."""
    widths = {len(cells) for cells in lines.values()}
    width = len(names or next(iter(lines.values())))
    if names and widths == {width + 1} and any(cells[-1] for cells in lines.values()):
        width += 1
    for number, cells in lines.items():
        if len(cells) < width or any(cells[width:]):
            raise TableError(
                f"line {number} has {len(cells)} cells, but the first line has {width}; "
                "give each line as many, and start any title line with #"
            )
    return np.array([cells[:width] for cells in lines.values()])


def _with_decimal_points(cells: np.ndarray, delimiter: str, notes: list[str]) -> np.ndarray:
    """Turn decimal commas into points, unless the file uses points as well."""
    with_comma = [str(cell) for cell in cells.flat if DECIMAL_COMMA.fullmatch(cell)]
    if not with_comma or any("." in cell and NUMBER.fullmatch(cell) for cell in cells.flat):
        return cells
    if delimiter != ";" and all(re.fullmatch(r"-?[1-9]\d{0,2},\d{3}", c) for c in with_comma):
        raise TableError(
            f"{with_comma[0]!r} may be a fraction or thousands; save it without commas"
        )
    notes.append("Commas in numbers are read as decimal marks.")
    return np.char.replace(cells, ",", ".")


def _holds_names(heading: str, cells: np.ndarray, numeric: np.ndarray, empty: np.ndarray) -> bool:
    """Whether the first column is mostly text, is headed as names, or numbers the rows."""
    if 2 * numeric[:, 0].sum() < (~empty[:, 0]).sum() or NAME_HEADING.fullmatch(heading):
        return True
    first = cells[:, 0].tolist()
    return any(first == [str(start + i) for i in range(len(first))] for start in (0, 1))
