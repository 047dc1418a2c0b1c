"""Sorts the rows below a matrix's header into data, annotations and remarks."""

import re
from collections.abc import Iterator
from itertools import chain, islice

from numpyro_watson.io.annotations import ANNOTATION_ROW, SAMPLE_TRAIT, is_identifier
from numpyro_watson.io.cells import is_number, is_text
from numpyro_watson.io.matrix_layout import GEO_BEGIN, Layout
from numpyro_watson.io.messages import TableError, listed, note, on_lines
from numpyro_watson.io.rows import MARKED, SKIPPED, Row, Rows, are_summaries, misfit, padded

MOST_NAMED = 100  # columns or rows that were left out
_GEO_END = "!series_matrix_table_end"
_UNMEASURED = re.compile(r"(?i)n\.?d\.?|undet\w*|bdl|<.*|#.*|[+-]?inf\w*")


class Body:
    """The rows of data, one at a time. It keeps a record of the others."""

    def __init__(self, rows: Rows, layout: Layout, drop: list[str], keep: list[str]) -> None:
        self._layout, self._skipped = layout, list(layout.skipped)
        self._drop = set(drop) - set(layout.headings)
        self.left_out, self.dropped = list[str](), list[str]()
        self.name_place: int | None = None  # of the column that names the rows, once it is known
        self._marked, self._short = list[int](), list[int]()
        self._is_unfinished = any(row.cells[0] == GEO_BEGIN for row in rows.head)
        self._rest = self._without_asides(chain(rows.head[layout.start :], rows.rest))
        count = layout.num_annotation_rows
        first = list(islice(self._rest, count + len(rows.head)))
        while layout.is_headed and not layout.is_declared and count + 1 < len(first):
            if first[count].cells[0] in keep or not _describes(first[count], first[-1]):
                break
            count += 1
        self.left_out += [row.cells[0] or f"line {row.line}" for row in first[:count]]
        self.first = list(filter(self._is_data, first[count:]))
        if not self.first:
            raise TableError(f"the file has no rows of data below line {layout.line}")

    def __iter__(self) -> Iterator[Row]:
        last: list[Row] = []  # which are genes, unless no others follow
        for row in filter(self._is_data, chain(self.first, self._rest)):
            last.append(row)
            if self._layout.is_declared or not row.may_summarise:
                yield from last
                last.clear()
        if are_summaries(last):
            self.left_out += [row.cells[0] for row in last]
        else:
            yield from last

    def finish(self, num_rows: int, notes: list[str]) -> None:
        layout = self._layout
        if self._is_unfinished:
            raise TableError(f"the file is cut short: it has no line {_GEO_END}")
        shape = num_rows + len(self.dropped), len(layout.headings) - layout.num_annotations
        if layout.stated_shape not in (None, shape):
            raise TableError(f"line 2 gives the shape {layout.stated_shape}, but it is {shape}")
        note(notes, SKIPPED, on_lines(self._skipped))
        note(notes, "Rows left out as annotations", listed(self.left_out, MOST_NAMED))
        note(notes, "Rows left out, as asked", listed(self.dropped, MOST_NAMED))
        note(notes, MARKED, on_lines(self._marked))
        note(notes, "The last cells are absent, and taken as empty", on_lines(self._short))

    def _without_asides(self, rows: Iterator[Row]) -> Iterator[Row]:
        headings, width = self._layout.headings, len(self._layout.headings)
        # GCT and PCL rows may stop at their last value.
        least = self._layout.num_annotations or width
        for row in rows:
            if self._layout.is_declared:
                is_remark = row.is_marked and row.filled == 1
            else:
                is_remark = row.is_remark(least if len(row.cells) < width else width)
            if is_remark or row.cells == headings:
                self._skipped.append(row.line)
                self._is_unfinished &= row.cells[0] != _GEO_END
            elif len(row.cells) != width and (fault := misfit(row, width, least)):
                raise TableError(fault)
            else:
                self._marked += [row.line] * (row.is_marked and not self._layout.is_declared)
                self._short += [row.line] * (len(row.cells) < width)
                yield padded(Row(row.line, row.cells[:width]), width)

    def _is_data(self, row: Row) -> bool:
        name = (self.name_place is not None and row.cells[self.name_place]) or f"line {row.line}"
        asked = [own for own in (row.cells[0], name) if own in self._drop]
        is_annotation = not self._layout.is_declared and ANNOTATION_ROW.fullmatch(row.cells[0])
        if is_aside := bool(asked or is_annotation):
            (self.dropped if asked else self.left_out).append([*asked, row.cells[0]][0])
        return not is_aside


def _describes(row: Row, data: Row) -> bool:
    """Whether a row just below the header says what the columns are, and is no measurement."""
    name, has_names = row.cells[0], is_text(data.cells[0])
    if has_names and (SAMPLE_TRAIT.fullmatch(name) or (is_identifier(name) and row.filled == 1)):
        return True
    cells = [a for a, b in zip(row.cells[1:], data.cells[1:], strict=True) if is_number(b)]
    words = [cell for cell in cells if is_text(cell) and not _UNMEASURED.fullmatch(cell)]
    return len(words) > 1 and not any(map(is_number, cells))
