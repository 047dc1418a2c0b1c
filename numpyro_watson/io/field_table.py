"""The rows of a table of orientations, as text under their headings."""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import chain, groupby, islice
from typing import NamedTuple

import pandas as pd

from numpyro_watson.io.field_header import (
    Columns,
    header_place,
    holds_angle,
    is_units,
    rejoined,
    whole_header,
    without_header,
)
from numpyro_watson.io.headings import SLOPES, WEIGHTS, meaning_of
from numpyro_watson.io.messages import TableError, either, listed, on_lines, option, quoted
from numpyro_watson.io.notation import read_letters
from numpyro_watson.io.rows import (
    Row,
    Rows,
    are_summaries,
    misfit,
    note_marked,
    note_skipped,
    padded,
)

MAX_CELLS = 2 * 10**7
_RULE = re.compile(r"-{3,}|={3,}|_{3,}")  # under the header
_OFTEN_EMPTY = re.compile(r"(?i)^$|note|comment|remark|descri|observ|bemerk|photo")
_NAMES_ANGLES = re.compile(r"(?i)trend.*plunge|strike.*dip|dip.*dip|\bdec.*\binc")


class FieldTable(NamedTuple):
    cells: pd.DataFrame  # indexed by line, with its columns numbered from zero
    headings: list[str]
    units: list[str]  # from a row below the header, or empty
    separator: str
    skipped: list[Row]  # titles and remarks, which may state a convention
    misfits: dict[int, str]  # the faults of rows with too few or too many cells, by line
    columns: Columns  # as the user gave it
    is_headed: bool
    format: str | None

    def title(self, place: int) -> str:
        """The heading, or a name for a column that has none of its own."""
        heading = self.headings[place]
        return heading if heading and self.headings.count(heading) == 1 else f"column {place + 1}"

    def place_of(self, heading: str, argument: str) -> int:
        titles = [self.title(j) for j in self.cells]
        for form in (str, str.casefold):
            if len(found := [j for j, t in enumerate(titles) if form(t) == form(heading)]) == 1:
                return found[0]
        raise TableError(
            f"{argument} names {quoted(heading)}, but the columns are {listed(titles)}"
        )

    def answers(self, *changes: Mapping[str, str | None]) -> str:
        """A value of `columns` for each change. Each keeps the user's earlier answers."""
        return either(option(columns=self._changed(change)) for change in changes)

    def _changed(self, change: Mapping[str, str | None]) -> Columns:
        given = self.columns or {}
        if isinstance(given, Sequence):
            given = {str(meaning): self.title(j) for j, meaning in enumerate(given) if meaning}
        kept = {
            str(meaning_of(m)): h for m, h in given.items() if not h or h not in change.values()
        }
        if self.is_headed and not isinstance(self.columns, Sequence):
            return kept | dict(change)
        meanings = {heading: meaning for meaning, heading in (kept | dict(change)).items()}
        return tuple(meanings.get(self.title(j)) for j in self.cells)


def read_field_table(rows: Rows, columns: Columns, notes: list[str]) -> FieldTable:
    place = header_place(rows, columns)
    if place is None:
        start, width = without_header(rows, columns)
        header = Row(rows.head[start].line, [f"column {j + 1}" for j in range(width)])
        above = rows.head[:start]
    else:
        start, (header, above) = place + 1, whole_header(rows, place, notes)
    width = len(header.cells)
    below: Iterator[Row] = chain(rows.head[start:], rows.rest)
    if rows.is_spaced:
        below = (rejoined(row, width) for row in below)
    if rows.format:
        body, units, skipped = (
            list(islice(below, MAX_CELLS // width + 1)),
            [""] * width,
            list[Row](),
        )
    else:
        repeated = [] if place is None else [header.cells, rows.head[place].cells]
        body, units, skipped = _body(below, width, repeated, notes)
        note_marked([row.line for row in body if row.is_marked], notes)
    if len(body) * width > MAX_CELLS:
        raise TableError(f"the table is over the limit of {MAX_CELLS:,} cells")
    if not body:
        raise TableError(f"the file has no rows of data below line {header.line}")
    note_skipped([row.line for row in above + skipped], notes)
    least = 1 if rows.format else _least_cells(body, header, rows.is_spaced)
    misfits = {row.line: fault for row in body if (fault := misfit(row, width, least))}
    if short := [row.line for row in body if least <= len(row.cells) < width]:
        notes.append(f"The last cells are absent, and taken as empty, on {on_lines(short)}.")
    lines = pd.Index([row.line for row in body], name="line")
    cells = pd.DataFrame([padded(row, width).cells[:width] for row in body], lines, dtype=object)
    layout = header.cells, units, rows.separator, above + skipped, misfits
    return FieldTable(cells, *layout, columns, place is not None, rows.format)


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
            elif len(body) * width > MAX_CELLS:
                return body, units, skipped
            else:
                body.append(row)
    return body, units, skipped


def _least_cells(body: list[Row], header: Row, is_spaced: bool) -> int:
    """A row may stop short only of cells whose loss cannot have moved an angle out of its place."""
    least, lengths = len(header.cells), {len(row.cells) for row in body}
    if max(lengths) < least and not any(map(_OFTEN_EMPTY.search, header.cells[-1:])):
        _check_unshifted(body, header, max(lengths))
    while least > max(min(lengths), 1):
        column = {row.cells[least - 1] for row in body if len(row.cells) >= least}
        meaning = meaning_of(header.cells[least - 1])
        is_optional = meaning not in (None, *WEIGHTS, *SLOPES) and least > 2 and not is_spaced
        if any(map(holds_angle, column)) and not is_optional and not all(map(read_letters, column)):
            break
        least -= 1
    return least


def _check_unshifted(body: list[Row], header: Row, width: int) -> None:
    """If every row is shorter than the header, the spare headings may be its first or its last."""
    meanings = [meaning_of(heading) for heading in header.cells]
    first, last = tuple(meanings[:width]), tuple(meanings[-width:])
    cells = [cell for row in body for cell, m in zip(row.cells, last, strict=False) if m in SLOPES]
    if cells and not any(meanings[:-width]) and 2 * sum(map(holds_angle, cells)) > len(cells):
        choices = [option(columns=own) for own in (last, first) if set(own) & set(SLOPES)]
        raise TableError(
            f"the header, on line {header.line}, has {len(meanings)} cells, but no row has over "
            f"{width}; if {quoted(header.cells[0])} heads no column, pass "
            + ", and otherwise ".join(choices)
        )
