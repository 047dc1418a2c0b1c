"""The rows of a table of orientations, as text under their headings."""

import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, groupby
from typing import NamedTuple

import pandas as pd

from numpyro_watson.io.field_header import (
    Columns,
    first_data_place,
    header_place,
    holds_angle,
    is_units,
    rejoined,
    whole_header,
)
from numpyro_watson.io.headings import SLOPES, WEIGHTS, meaning_of
from numpyro_watson.io.messages import TableError, on_lines
from numpyro_watson.io.notation import read_letters
from numpyro_watson.io.rows import (
    Row,
    Rows,
    are_summaries,
    fitted,
    note_marked,
    note_skipped,
)

MAX_CELLS = 2 * 10**7
_RULE = re.compile(r"-{3,}|={3,}|_{3,}")  # under the header
_NAMES_ANGLES = re.compile(r"(?i)trend.*plunge|strike.*dip|dip.*dip|\bdec.*\binc")


class FieldTable(NamedTuple):
    cells: pd.DataFrame  # indexed by line, with its columns numbered from zero
    headings: list[str]
    units: list[str]  # from a row below the header, or empty
    separator: str
    skipped: list[Row]  # titles and remarks, which may state a convention

    def title(self, place: int) -> str:
        """The heading, or a name for a column that has none of its own."""
        heading = self.headings[place]
        return heading if heading and self.headings.count(heading) == 1 else f"column {place + 1}"


def read_field_table(rows: Rows, columns: Columns, notes: list[str]) -> FieldTable:
    place = header_place(rows, columns)
    if place is None:
        start = first_data_place(rows, columns)
        assert isinstance(columns, Sequence)
        header = Row(rows.head[start].line, [f"column {j + 1}" for j in range(len(columns))])
        above = rows.head[:start]
    else:
        start, (header, above) = place + 1, whole_header(rows, place, notes)
    width = len(header.cells)
    below: Iterator[Row] = chain(rows.head[start:], rows.rest)
    if rows.is_spaced:
        below = (rejoined(row, width) for row in below)
    repeated = [] if place is None else [header.cells, rows.head[place].cells]
    body, units, skipped = _body(below, width, repeated, notes)
    if not body:
        raise TableError(f"the file has no rows of data below line {header.line}")
    note_skipped([row.line for row in above + skipped], notes)
    note_marked([row.line for row in body if row.is_marked], notes)
    cells = pd.DataFrame(
        list(_filled_out(body, header, rows.is_spaced, notes)),
        pd.Index([row.line for row in body], name="line"),
        dtype=object,
    )
    return FieldTable(cells, header.cells, units, rows.separator, above + skipped)


def _body(
    rows: Iterator[Row], width: int, repeated: list[list[str]], notes: list[str]
) -> tuple[list[Row], list[str], list[Row]]:
    """The rows of data, the units, and the rows that are neither."""
    body, units, skipped, caption = list[Row](), [""] * width, list[Row](), None
    for may_summarise, group in groupby(rows, lambda row: row.may_summarise):
        run: Iterable[Row] = group
        if may_summarise:
            run = list(run)
        is_summary = may_summarise and are_summaries(run)
        for row in run:
            is_rule = all(map(_RULE.fullmatch, row.cells))
            if not body and not any(units) and not is_rule and is_units(row, width):
                units = row.cells
                notes.append(f"Line {row.line} is read as the units.")
            elif is_rule or is_summary or row.cells in (*repeated, units):
                skipped.append(row)
            elif row.is_remark(width):
                skipped.append(row)
                if body and not row.is_marked and _NAMES_ANGLES.search(" ".join(row.cells)[:300]):
                    caption = row
            elif caption:
                raise TableError(
                    f"line {caption.line} may begin another table; save that apart, or start the "
                    "line with '# '"
                )
            elif (len(body) + 1) * width > MAX_CELLS:
                raise TableError(f"the table is over the limit of {MAX_CELLS:,} cells")
            else:
                body.append(row)
    return body, units, skipped


def _filled_out(
    body: list[Row], header: Row, is_spaced: bool, notes: list[str]
) -> Iterator[list[str]]:
    """A row may stop short only of cells whose loss cannot have moved an angle out of its place."""
    width = least = len(header.cells)
    short = [row.line for row in body if len(row.cells) < width]
    while short and least > 1:
        column = {row.cells[least - 1] for row in body if len(row.cells) >= least}
        meaning = meaning_of(header.cells[least - 1])
        is_optional = meaning not in (None, *WEIGHTS, *SLOPES) and least > 2 and not is_spaced
        if any(map(holds_angle, column)) and not is_optional and not all(map(read_letters, column)):
            break
        least -= 1
    for row in body:
        yield fitted(row, width, least).cells
    if short:
        notes.append(f"The last cells are absent, and taken as empty, on {on_lines(short)}.")
