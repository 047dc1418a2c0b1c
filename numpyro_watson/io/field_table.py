"""The rows of a table of orientations, as text under their headings."""

import re
from collections.abc import Container, Iterator, Mapping, Sequence
from itertools import chain, groupby, islice
from typing import NamedTuple

import pandas as pd

from numpyro_watson.io.cells import MISSING
from numpyro_watson.io.field_header import Columns, find_header, holds_angle, is_units, rejoined
from numpyro_watson.io.headings import PAIRS, SLOPES, WEIGHTS, meaning_of
from numpyro_watson.io.messages import (
    DoubtError,
    TableError,
    check_limit,
    either,
    listed,
    note,
    on_lines,
)
from numpyro_watson.io.notation import read_letters
from numpyro_watson.io.rows import MARKED, SKIPPED, Row, Rows, are_summaries, misfit, padded

Meanings = Mapping[str, str | None]  # a heading for each meaning, or None for no column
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

    def filled(self, apart_from: Container[int] = ()) -> list[int]:
        """The places of the columns that are not empty."""
        is_empty = self.cells.isin(MISSING).all()
        return [j for j in self.cells if j not in apart_from and not is_empty[j]]

    def place_of(self, heading: str, argument: str) -> int:
        titles = [self.title(j) for j in self.cells]
        for form in (str, str.casefold):
            if len(found := [j for j, t in enumerate(titles) if form(t) == form(heading)]) == 1:
                return found[0]
        raise TableError(f"{argument} names {heading!r:.60}, but the columns are {listed(titles)}")

    def ask(self, doubt: str, *readings: Meanings) -> DoubtError:
        """A refusal that offers each reading."""
        return DoubtError(doubt, self._as_columns(readings))

    def answers(self, *readings: Meanings) -> str:
        return either("columns", self._as_columns(readings))

    def _as_columns(self, readings: Sequence[Meanings]) -> list[Columns]:
        """A value of `columns` for each reading. Each keeps the user's earlier answers."""
        given, is_list = self.columns or {}, isinstance(self.columns, Sequence)
        if isinstance(given, Sequence):
            given = {str(meaning): self.title(j) for j, meaning in enumerate(given) if meaning}
        answers: list[Columns] = []
        for new in readings:
            own = {
                str(meaning_of(m)): h for m, h in given.items() if not h or h not in new.values()
            }
            meanings = {heading: meaning for meaning, heading in {**own, **new}.items()}
            in_order = tuple(meanings.get(self.title(j)) for j in self.cells)
            answers.append({**own, **new} if self.is_headed and not is_list else in_order)
        return answers


def read_field_table(rows: Rows, columns: Columns, notes: list[str]) -> FieldTable:
    header, start, above, repeated = find_header(rows, columns, notes)
    width = len(header.cells)
    below: Iterator[Row] = islice(chain(rows.head[start:], rows.rest), MAX_CELLS // width + 1)
    if rows.is_spaced:
        below = (rejoined(row, width) for row in below)
    body, units, skipped = list(below), [""] * width, list[Row]()
    check_limit("the table", len(body) * width, MAX_CELLS, "cells")
    if not rows.format:
        body, units, skipped = _body(body, width, repeated, notes)
        note(notes, MARKED, on_lines(row.line for row in body if row.is_marked))
    if not body:
        raise TableError(f"the file has no rows of data below line {header.line}")
    note(notes, SKIPPED, on_lines(row.line for row in above + skipped))
    least = 1 if rows.format else _least_cells(body, header, rows.is_spaced)
    misfits = {row.line: fault for row in body if (fault := misfit(row, width, least))}
    short = (row.line for row in body if least <= len(row.cells) < width)
    note(notes, "The last cells are absent, and taken as empty", on_lines(short))
    lines = pd.Index([row.line for row in body], name="line")
    cells = pd.DataFrame([padded(row, width).cells[:width] for row in body], lines, dtype=object)
    layout = header.cells, units, rows.separator, above + skipped, misfits
    return FieldTable(cells, *layout, columns, bool(repeated), rows.format)


def _body(
    rows: list[Row], width: int, repeated: list[list[str]], notes: list[str]
) -> tuple[list[Row], list[str], list[Row]]:
    """The rows of data, the units, and the rows that are neither."""
    body, units, skipped, caption = list[Row](), [""] * width, list[Row](), None
    for may_summarise, group in groupby(rows, lambda row: row.may_summarise):
        is_summary = are_summaries(run := list(group)) and may_summarise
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
                advice = "save that apart, or start the line with '# '"
                raise TableError(f"line {caption.line} may begin another table; {advice}")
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
    is_spare = not set(meanings[:-width]) & set(chain(*PAIRS))
    if is_spare and 2 * sum(map(holds_angle, cells)) > len(cells):
        choices = either("columns", (own for own in (last, first) if set(own) & set(SLOPES)))
        raise TableError(
            f"the header, on line {header.line}, has {len(meanings)} cells, but no row has over "
            f"{width}; pass {choices}, of which the first has the spare headings on the left"
        )
