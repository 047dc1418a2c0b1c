"""Sorts a matrix's lines into its header, its data, annotations and remarks."""

import re
from collections.abc import Iterator
from itertools import chain, compress, islice, takewhile
from typing import NamedTuple

import pandas as pd

from numpyro_watson.io.annotations import ANNOTATION_ROW, SAMPLE_TRAIT, is_identifier
from numpyro_watson.io.cells import MISSING, is_number, is_text
from numpyro_watson.io.messages import TableError, listed, note, on_lines, option
from numpyro_watson.io.rows import (
    MARKED,
    SEPARATOR_ADVICE,
    SKIPPED,
    Row,
    Rows,
    are_summaries,
    misfit,
    padded,
    usual_width,
    without_mark,
)

_GEO_BEGIN = "!series_matrix_table_begin"
_CORNER = re.compile(r"(?i)times?|samples?|days?|hours?|doses?|conditions?|wavelengths?|locus")
_IF_DATA = f"if it is data, pass {option(header=False)}"
_MANY_RISING = 8  # so many measurements are in order by chance once in 40,000 rows
MOST_NAMED = 100  # columns or rows that were left out
_GEO_END = "!series_matrix_table_end"
_UNMEASURED = re.compile(r"(?i)n\.?d\.?|undet\w*|bdl|<.*|#.*|[+-]?inf\w*")


class Layout(NamedTuple):
    headings: list[str]
    line: int  # the header's, or the first row's if there is none
    start: int  # the place in the head of the first row below the header
    skipped: list[int]  # the lines above
    is_headed: bool = True
    num_annotations: int = 0  # leading columns that the format says are none of the data
    num_annotation_rows: int = 0
    stated_shape: tuple[int, int] | None = None
    is_declared: bool = False  # whether the format says what is data, so that nothing is guessed


def find_layout(rows: Rows, header: bool | None, notes: list[str]) -> Layout:
    head = rows.head
    if re.fullmatch(r"#1\.[23]", head[0].cells[0]) and head[0].filled == 1:
        return _gct(head)
    for place in (i for i, row in enumerate(head) if row.cells[0] == _GEO_BEGIN):
        if not any(not row.is_marked for row in head[place + 2 :]):
            raise TableError("the series matrix has no values; GEO keeps RNA-seq's in other files")
        (line, cells), lines = head[place + 1], [row.line for row in head[: place + 1]]
        return Layout(cells, line, place + 2, lines, num_annotations=1, is_declared=True)
    numeric = [row for row in head if any(map(is_number, row.cells))]
    width = usual_width(row for row in numeric if not row.is_marked) or usual_width(numeric)
    if not width:
        raise TableError(f"no cell holds a number; give {SEPARATOR_ADVICE}")
    place = _first_of_table(rows, width, header)
    first, below = head[place], [row for row in head[place + 1 :] if not row.is_remark(width)]
    above = _marked_header(head[place - 1], width, rows.is_spaced) if place else None
    is_named = first.cells[0] and _is_named_corner(first)
    is_plain = not is_named and not _is_worded(first, (below or [first])[-1])
    if above and is_plain and header is not False:
        place, header, first, below = place - 1, True, above, [first, *below]
    is_headed = _is_header(first, below, width, notes) if header is None else header
    skipped = [row.line for row in head[:place]]
    if not is_headed:
        advice = f"; if it is the header, pass {option(header=True)}" * (header is None)
        notes.append(f"Line {first.line} is read as data{advice}.")
        headings = [f"column {j + 1}" for j in range(width)]
        return Layout(headings, first.line, place, skipped, is_headed=False)
    headings = first.cells
    if len(headings) == width - 1 and any(any(row.cells[width - 1 :]) for row in below):
        headings = ["", *headings]
        notes.append("The header is one cell short, so it is taken to start at the second column.")
    while len(headings) > width and not headings[-1]:
        headings = headings[:-1]
    return _with_cluster_format(Layout(headings, first.line, place + 1, skipped), below)


def _gct(head: list[Row]) -> Layout:
    """Its second line counts the rows and samples, and in version 1.3 the annotations of each."""
    counts = [cell for row in head[1:2] for cell in row.cells if cell]
    if len(head) < 3 or len(counts) not in (2, 4) or not _are_counts(counts):
        raise TableError("line 2 of a GCT file must count its rows and columns, above a header")
    num_rows, num_samples, beside, above = [*map(int, counts), 1, 0][:4]
    header, skipped = head[2], [head[0].line, head[1].line]
    shape, width = (num_rows, num_samples), 1 + beside + num_samples
    headings = header.cells if any(header.cells[width:]) else header.cells[:width]
    return Layout(headings, header.line, 3, skipped, True, 1 + beside, above, shape, True)


def _are_counts(cells: list[str]) -> bool:
    return all(re.fullmatch(r"[0-9]{1,12}", cell) for cell in cells)


def _with_cluster_format(layout: Layout, below: list[Row]) -> Layout:
    """In PCL and CDT files, all up to the column GWEIGHT and the row EWEIGHT is annotation."""
    headings, names = [h.upper() for h in layout.headings], [r.cells[0].upper() for r in below[:20]]
    columns = headings.index("GWEIGHT") + 1 if "GWEIGHT" in headings[:20] else 0
    above = names[: names.index("EWEIGHT") + 1] if "EWEIGHT" in names else []
    are_asides = (
        name == "AID" or ANNOTATION_ROW.fullmatch(name) or is_text(row.cells[-1])
        for name, row in zip(above, below, strict=False)
    )
    num_rows = len(list(takewhile(bool, are_asides)))
    return layout._replace(num_annotations=columns, num_annotation_rows=num_rows)


def _first_of_table(rows: Rows, width: int, header: bool | None) -> int:
    """The place of the header, or of the first row if there is none."""
    head = rows.head

    def is_title(row: Row) -> bool:
        is_lone_text = row.filled == 1 and not any(map(is_number, row.cells))
        is_heading = row.cells[0] == "#" and not rows.is_spaced
        is_remark = row.is_marked and not is_heading and row.is_remark(width)
        is_short = len(row.cells) < width - (header is not False)
        return is_lone_text or is_remark or (is_short and row.filled < max(width - 1, 3))

    def fits(place: int) -> bool:
        return not any(head[place].cells[width:])

    def merit(place: int) -> tuple[int, bool, int]:
        # Between spaces a title may have as many words as the header below it.
        row = head[place]
        return len(set(row.cells[1:]) - {""}), _is_named_corner(row), place * rows.is_spaced

    places = [i for i, row in enumerate(head) if not is_title(row)] or [0]
    full = [i for i in places if 2 * head[i].filled > width and len(head[i].cells) >= width - 1]
    if header is False or not full:
        return places[0]
    # Above the numbers there may be several lines of text: the header, groups, units, a title.
    above = list(takewhile(lambda i: _is_worded(head[i], head[full[-1]]) or not fits(i), full))
    if fitting := list(filter(fits, above)):
        return max(fitting, key=merit)
    following = full[len(above) : len(above) + 1]
    return next((i for i in following if _is_named_corner(head[i])), (above or places)[0])


def _is_named_corner(row: Row) -> bool:
    corner = row.cells[0]
    return not corner or is_identifier(corner) or bool(_CORNER.fullmatch(corner))


def _is_worded(row: Row, data: Row) -> bool:
    """Whether it has text in most places where a row of `data` has a number."""
    shift = max(len(data.cells) - len(row.cells), 0)
    pairs = zip(row.cells, data.cells[shift:], strict=False)
    above = [cell for cell, value in pairs if not is_text(value) and cell not in MISSING]
    return 2 * sum(map(is_text, above)) > len(above)


def _marked_header(row: Row, width: int, is_spaced: bool) -> Row | None:
    """The remark just above the table, if it has a word for each column."""
    forms = (without_mark(row, is_spaced), row) if row.cells[0].startswith("#") else ()
    return next((form for form in forms if len(form.cells) == width and form.filled > 1), None)


def _is_header(first: Row, below: list[Row], width: int, notes: list[str]) -> bool:
    """Headings may be numbers, such as times, and then only the corner or their order tells."""
    corner = first.cells[0]
    if not below:
        return not any(map(is_number, first.cells))
    has_numbers = [
        any(j < len(row.cells) and is_number(row.cells[j]) for row in below)
        for j in range(len(first.cells))
    ]
    if len(first.cells) < width or any(map(is_text, compress(first.cells, has_numbers))):
        return True
    names = [row.cells[0] for row in below]
    has_names, is_ordered = any(map(is_text, names)), _is_in_order(first, below)
    is_numbered = not corner and _are_counts(names) and len(set(names)) == len(names)
    if not (has_names or is_ordered or is_numbered):
        return False
    is_word = corner.isalpha() and not corner.isupper()
    stands_out = is_word and all(re.search(r"\d", name) for name in names)
    if _is_named_corner(first) or (has_names and (is_ordered or stands_out)):
        notes.append(f"Line {first.line} is read as the header; {_IF_DATA}.")
        return True
    doubt = f"line {first.line} may be data, or headings that are numbers; {_IF_DATA}"
    raise TableError(f"{doubt}, and otherwise {option(header=True)}")


def _is_in_order(first: Row, below: list[Row]) -> bool:
    """Whether it alone rises, as times and doses do, and chance will hardly explain that."""

    def rises(cells: list[str]) -> bool:
        values = pd.to_numeric(pd.Series(cells, dtype=object), errors="coerce")
        return bool((values.diff()[1:] > 0).all())

    cells, others = first.cells[1:], [row.cells[1:] for row in below]
    if len(cells) < 2 or not rises(cells) or 10 * sum(map(rises, others[:50])) > len(others[:50]):
        return False
    starts_at_zero = "0" in first.cells[:2] and len(cells) > 2
    is_alone_whole = _are_counts(cells) and not any(map(_are_counts, others))
    return len(cells) >= _MANY_RISING or starts_at_zero or is_alone_whole


class Body:
    """The rows of data, one at a time. It keeps a record of the others."""

    def __init__(self, rows: Rows, layout: Layout, drop: list[str], keep: list[str]) -> None:
        self._layout, self._skipped = layout, list(layout.skipped)
        self._drop = set(drop) - set(layout.headings)
        self.left_out, self.dropped = list[str](), list[str]()
        self.name_place: int | None = None  # of the column that names the rows, once it is known
        self._marked, self._short = list[int](), list[int]()
        self._is_unfinished = any(row.cells[0] == _GEO_BEGIN for row in rows.head)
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
