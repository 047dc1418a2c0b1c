"""Reads a CSV or TSV as people save them, and notes each thing that it assumed."""

import codecs
import io
import re
from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd

EMPTY = r"(?i)|na|n/a|#n/a|nan|null"
NUMBER = r"(?i)[+−-]?([0-9]+[.,]?[0-9]*|[.,][0-9]+)(e[+−-]?[0-9]+)?"
SUMMARY = r"(?i)total|sum|mean|average|median|sd|stdev"


class TableError(ValueError):
    """The file cannot be read without guessing."""


def read_table(
    path: Path,
    notes: list[str],
    encoding: str | None = None,
    header: bool = True,
    row_names: bool = False,
) -> pd.DataFrame:
    """The cells as text, indexed by line number. Assumptions are added to `notes`.

    With `row_names`, the header may leave out the first column's heading, as R's does.
    """
    cells, delimiter = _split(_decode(path.read_bytes(), encoding))
    cells = _without_asides(cells, notes)
    if len(cells) and header and not _is_data(cells.iloc[0].dropna(), notes):
        names, cells = list(cells.iloc[0].dropna()), cells.iloc[1:]
    else:
        names = [f"column {j + 1}" for j in range(cells.iloc[:1].count().sum())]
    if not len(cells):
        raise TableError("the file has no rows of data; separate cells by , ; or tabs")
    widths = cells.count(axis=1)
    if row_names and (widths == len(names) + 1).all() and (cells[len(names)] != "").any():
        names = ["", *names]
        notes.append("The header is one cell short, so it is taken to start at the second column.")
    overflows = cells.iloc[:, len(names) :].fillna("").ne("").any(axis=1)
    for line in cells.index[(widths < len(names)) | overflows][:1]:
        raise TableError(
            f"line {line} has {widths[line]} cells, but the first line has {len(names)}; "
            "give each line as many, and start any title line with # and a space"
        )
    cells = cells.iloc[:, : len(names)].set_axis(names, axis=1)
    cells.attrs["delimiter"] = delimiter
    return cells


def matches(cells: pd.DataFrame | pd.Series, pattern: str) -> np.ndarray:
    """Which cells have this form."""
    whole = re.compile(pattern).fullmatch
    return cells.map(lambda cell: bool(whole(cell))).to_numpy(bool)


def to_numbers(cells: pd.DataFrame, notes: list[str]) -> np.ndarray:
    """Some of a table's columns as floats, with NaN for an empty cell."""
    numeric = matches(cells, NUMBER)
    text = pd.Series(cells.to_numpy()[numeric], dtype=object).str.replace("−", "-")
    if len(commas := text[text.str.contains(",")]):
        may_be_thousands = commas.str.fullmatch(r"[+-]?[1-9]\d{0,2},\d{3}").all()
        if text.str.contains(".", regex=False).any() or (
            may_be_thousands and cells.attrs["delimiter"] != ";"
        ):
            raise TableError(
                f"{commas.iloc[0]!r} may be a fraction or thousands; save it without commas"
            )
        notes.append("Commas in numbers are read as decimal marks.")
    values = np.full(cells.shape, np.nan)
    values[numeric] = text.str.replace(",", ".").astype(float)
    for i, j in np.argwhere(~matches(cells, EMPTY) & ~np.isfinite(values))[:1]:
        raise TableError(
            f"line {cells.index[i]}, {cells.columns[j]!r}: {cells.iat[i, j]!r} is not a finite "
            "number; correct it or leave the cell empty"
        )
    return values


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
    return re.sub(r"\r\n?", "\n", text.removeprefix("\ufeff").rstrip("\x1a"))


def _split(text: str) -> tuple[pd.DataFrame, str]:
    """The lines that are not blank, with NaN beyond the end of each, and the delimiter."""
    lines = [line for line in text.split("\n") if line.strip()]
    if not lines:
        raise TableError("the file has no rows")
    bare = [re.sub(r'"[^"]*"', "", line) for line in lines]

    def regularity(mark: str) -> int:
        counts = Counter(line.count(mark) for line in bare if mark in line)
        return max(counts.values(), default=0)

    delimiter = max("\t;,", key=regularity)  # commas lose a tie, since they may be decimal marks
    try:
        cells = pd.read_csv(
            io.StringIO(text),
            sep=delimiter,
            names=range(1 + max(line.count(delimiter) for line in lines)),
            dtype=object,
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=True,
            engine="python",  # the other cannot tell an empty cell from a short line
        )
    except pd.errors.ParserError as error:
        raise TableError(f"{error}; check the file's quotation marks") from None
    joined = pd.Series(["".join(row) for row in cells.fillna("").to_numpy()])
    breaks = joined.str.count("\n")
    cells.index = cells.index + 1 + breaks.cumsum() - breaks
    # A ditto mark opens a quoted cell, which runs on to the next one and swallows whole rows.
    swallows = (breaks > 0) & (joined.str.count(delimiter) >= cells.count(axis=1).to_numpy() - 1)
    for line in cells.index[swallows][:1]:
        raise TableError(f"line {line} has a quotation mark that takes in later lines; remove it")
    cells = cells.map(str.strip, na_action="ignore")
    return cells[cells.fillna("").ne("").any(axis=1)], delimiter


def _without_asides(cells: pd.DataFrame, notes: list[str]) -> pd.DataFrame:
    """Drop titles above the header, remarks that start with "# ", and summaries at the foot."""
    filled, first = cells.fillna("").ne("").sum(axis=1), cells[0].fillna("")
    numbers = pd.Series(matches(cells.fillna(""), NUMBER).sum(axis=1), cells.index)
    is_remark = first.str.startswith("# ")
    # NumPy writes its header as a remark, just above rows of numbers alone.
    is_remark &= ~(
        (is_remark.cummin() & (filled > 1)) & (numbers.shift(-1) == filled) & (numbers == 0)
    )
    is_title = (is_remark | ((filled == 1) & (numbers == 0))).cummin()
    is_summary = first.str.fullmatch(SUMMARY)[::-1].cummin()[::-1]
    if (aside := is_remark | is_title | is_summary).any():
        lines = ", ".join(map(str, cells.index[aside]))
        notes.append(f"Lines skipped as titles, remarks or summaries: {lines}.")
    return cells[~aside]


def _is_data(line: pd.Series, notes: list[str]) -> bool:
    """Whether the first line holds only numbers."""
    like_data = matches(line, NUMBER) | matches(line, EMPTY)
    if like_data.all() and line.iloc[0]:
        notes.append(f"Line {line.name} holds only numbers, so it is read as data.")
        return True
    if like_data[1:].all():
        notes.append(f"Line {line.name} is read as column names; if it is data, pass --no-header.")
    return False
