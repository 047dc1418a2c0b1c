"""Finds the header and the rows of a table of orientations, and holds their cells as text."""

import re
from collections.abc import Iterator, Mapping, Sequence
from itertools import chain
from typing import NamedTuple

import pandas as pd

from numpyro_watson.io.cells import MEASURE, MISSING
from numpyro_watson.io.headings import SLOPES, WEIGHTS, meaning_of, unit_of
from numpyro_watson.io.messages import TableError, listed, on_lines, option
from numpyro_watson.io.notation import read_bearing, read_letters, split_pair
from numpyro_watson.io.rows import Row, Rows, fitted, note_skipped, usual_width, without_mark

Columns = Sequence[str | None] | Mapping[str, str | None] | None
MAX_CELLS = 2 * 10**7
_OTHER_UNITS = re.compile(r"(?i)[(\[]?(|-|m|[cmk]m|ft|feet|in|met(er|re)s?|%|n|#|unitless)[)\]]?")
_MOST_TOKENS = 200  # in a header that spaces have cut up


class FieldTable(NamedTuple):
    cells: pd.DataFrame  # indexed by line, with its columns numbered from zero
    headings: list[str]
    units: list[str]  # from a row below the header, or empty
    separator: str

    def title(self, place: int) -> str:
        """The heading, or a name for a column that has none of its own."""
        heading = self.headings[place]
        return heading if heading and self.headings.count(heading) == 1 else f"column {place + 1}"


def read_field_table(rows: Rows, columns: Columns, notes: list[str]) -> FieldTable:
    place = _header_place(rows, columns)
    if place is None:
        start = _first_data_place(rows, columns)
        assert isinstance(columns, Sequence)
        header = Row(rows.head[start].line, [f"column {j + 1}" for j in range(len(columns))])
    else:
        start, header = place + 1, _header(rows, place)
    width, skipped = len(header.cells), [row.line for row in rows.head[:start][:place]]
    below: Iterator[Row] = chain(rows.head[start:], rows.rest)
    if rows.is_spaced:
        below = (_rejoined(row, width) for row in below)
    repeated = [] if place is None else [header.cells, rows.head[place].cells]
    body, units = list[Row](), [""] * width
    for row in below:
        if not body and not any(units) and _is_units(row, width):
            units = (row.cells + units)[:width]
            notes.append(f"Line {row.line} is read as the units.")
        elif row.is_remark(width) or row.is_summary or row.cells in (*repeated, units):
            skipped.append(row.line)
        elif (len(body) + 1) * width > MAX_CELLS:
            raise TableError(f"the table is over the limit of {MAX_CELLS:,} cells")
        else:
            body.append(row)
    if not body:
        raise TableError(f"the file has no rows of data below line {header.line}")
    note_skipped(skipped, notes)
    if marked := [row.line for row in body if row.is_marked]:
        notes.append(f"Read as data, since a remark starts '# ': {on_lines(marked)}.")
    cells = pd.DataFrame(
        list(_filled_out(body, header, rows.is_spaced, notes)),
        pd.Index([row.line for row in body], name="line"),
        dtype=object,
    )
    return FieldTable(cells, header.cells, units, rows.separator)


def _holds_angle(cell: str) -> bool:
    if MEASURE.fullmatch(cell):
        return True
    is_angle = read_bearing(cell) or split_pair(cell, True) or split_pair(cell, False)
    return bool(is_angle and re.search(r"\d", cell)) and not re.fullmatch(r"(?i)n\d", cell)


def _is_data(row: Row) -> bool:
    return not row.is_marked and any(map(_holds_angle, row.cells))


def _header_place(rows: Rows, columns: Columns) -> int | None:
    """Of the line with the most known headings, or else of the text just above the numbers."""
    wanted = {str(h).casefold() for h in columns.values()} if isinstance(columns, Mapping) else ()

    def merit(place: int) -> tuple[int, bool]:
        cells = without_mark(rows.head[place], rows.is_spaced).cells
        known = {c for c in cells[:_MOST_TOKENS] if c.casefold() in wanted or meaning_of(c)}
        is_next_to_data = any(map(_is_data, rows.head[place + 1 : place + 2]))
        # A title such as "Strike and dip" is one cell, but so may be the heading of both angles.
        return len(known) + any("/" in (meaning_of(c) or "") for c in known), is_next_to_data

    data = [i for i, row in enumerate(rows.head) if _is_data(row)]
    width = usual_width(rows.head[i] for i in data)
    fullest = max((rows.head[i].filled for i in data), default=0)
    data = [i for i in data if 2 * rows.head[i].filled > fullest] or data
    # Headings such as "1" and "2" may stand beside known ones, but a row of data has none.
    places = [i for i, row in enumerate(rows.head) if i not in data or merit(i)[0] > 1]
    fitting = [i for i in places if _may_head(rows, i, width)]
    if isinstance(columns, Sequence) or not any(merit(i)[0] for i in places):
        first = next((i for i in data if len(rows.head[i].cells) >= width), len(rows.head))
        above = [i for i in fitting if i < first and rows.head[i].filled >= min(2, fullest)]
        above = [i for i in above if len(_header(rows, i).cells) == len(columns or [0] * width)]
        if isinstance(columns, Mapping) and not above:
            raise _no_header(rows, first)
        best = max(above, key=merit, default=None)
        return best if best is None or merit(best)[0] else _above_units(rows, above, width)
    place = max([i for i in fitting if merit(i)[0]] or places, key=merit)
    for row in rows.head[:place]:
        are_angles = [_holds_angle(cell) for cell in row.cells if cell not in MISSING]
        if _is_data(row) and len(row.cells) == width and len(are_angles) > 1 and all(are_angles):
            raise TableError(
                f"line {row.line} looks like data, but the header is line "
                f"{rows.head[place].line}; move it, or start it with '# '"
            )
    return place


def _may_head(rows: Rows, place: int, width: int) -> bool:
    return len(_header(rows, place).cells) >= width - rows.is_spaced * 3 and (
        rows.head[place].filled > 1 or width < 2 or rows.is_spaced
    )


def _above_units(rows: Rows, places: list[int], width: int) -> int:
    return ([i for i in places if not _is_units(rows.head[i], width)] or places)[-1]


def _first_data_place(rows: Rows, columns: Columns) -> int:
    data = [i for i, row in enumerate(rows.head) if _is_data(row)]
    if not data:
        raise TableError(
            f"no cell holds an angle; give the character between cells, as {option(separator=';')}"
        )
    if not isinstance(columns, Sequence):
        raise _no_header(rows, data[0])
    size = len(columns)
    shaped = [_rejoined(rows.head[i], size) if rows.is_spaced else rows.head[i] for i in data]
    width = usual_width(shaped)
    if width < size or all(any(row.cells[size:]) for row in shaped if len(row.cells) == width):
        raise TableError(
            f"columns has {size} entries, but the table has {width} columns; give one for each, "
            "with an empty one for a column that is not to be read"
        )
    # A title may hold a number, but not in the place of an angle.
    used = [j for j, meaning in enumerate(columns) if meaning]
    starts = (
        i
        for i, row in zip(data, shaped, strict=True)
        if any(_holds_angle(cell) for j, cell in enumerate(row.cells) if j in used)
        and (len(row.cells) >= size or all(map(_holds_angle, row.cells)))
        and (row.cells[0] in MISSING or 0 not in used or _holds_angle(row.cells[0]) or size > 2)
    )
    return next(starts, data[0])


def _no_header(rows: Rows, place: int) -> TableError:
    cells = rows.head[min(place, len(rows.head) - 1)].cells
    example = ("dip direction", "dip", *[""] * min(len(cells) - 2, 8))
    if len(cells) == 1:
        example = ("azimuth",) if read_bearing(cells[0]) else ("dip direction/dip",)
    return TableError(
        f"the table has no header above {listed(cells, 4)}; say what each column is, as in "
        f"{option(columns=example)}"
    )


def _header(rows: Rows, place: int) -> Row:
    """Where spaces separate cells, the words of a heading such as "dip direction" are rejoined."""
    row = without_mark(rows.head[place], rows.is_spaced)
    if not rows.is_spaced or len(row.cells) > _MOST_TOKENS:
        return row
    words: list[str] = []
    for word in row.cells:
        is_unit = word.startswith(("(", "[")) or (unit_of(word) and not meaning_of(word))
        last = words[-1].lower() if words else ""
        goes_on = is_unit or last in ("true", "and") or (last, word.lower()) == ("dip", "angle")
        words += [f"{words.pop()} {word}" if words and goes_on else word]
    data = [row for row in rows.head[place + 1 : place + 20] if not row.is_marked]
    width = usual_width(_rejoined(row, len(words)) for row in data)
    for allows_pair in (False, True):
        j = 0
        while j + 1 < len(words) > width:
            meaning = meaning_of(joined := " ".join(words[j : j + 2]))
            if meaning and (allows_pair or "/" not in meaning):
                words[j : j + 2] = [joined]
            else:
                j += 1
    return Row(row.line, words)


def _rejoined(row: Row, width: int) -> Row:
    """Mend "N 38 E" and "61 SE" in a row that spaces have cut into too many cells."""
    cells = row.cells
    for parts in (
        r"(?<=\d)\t[°º˚]|\t?/\t?",
        r"(?i)(?<![^\t/])[NS]\t?[\d.,]++[°º˚]?\t?[EW](?![^\t/])",
        r"(?i)(?<=[\d°º˚])\t[NSEW]{1,3}(?![^\t])",
    ):
        if width < len(cells) <= _MOST_TOKENS:
            text = re.sub(parts, lambda part: part[0].replace("\t", " "), "\t".join(cells))
            cells = text.split("\t")
    if width == 1 < len(cells) and any(split_pair(" ".join(cells), end) for end in (True, False)):
        cells = [" ".join(cells)]
    return Row(row.line, cells)


def _is_units(row: Row, width: int) -> bool:
    cells = without_mark(row, False).cells
    if any(map(_holds_angle, cells)) or len(cells) != width:
        return False
    return any(map(unit_of, cells)) or all(map(_OTHER_UNITS.fullmatch, cells))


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
        if (
            any(map(_holds_angle, column))
            and not is_optional
            and not all(map(read_letters, column))
        ):
            break
        least -= 1
    for row in body:
        yield fitted(row, width, least, header.line).cells
    if short:
        notes.append(f"The last cells are absent, and taken as empty, on {on_lines(short)}.")
