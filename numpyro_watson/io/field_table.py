"""The rows of a table of orientations, as text under their headings."""

import re
from collections.abc import Container, Iterator, Mapping, Sequence
from itertools import chain, groupby, islice
from typing import NamedTuple

import pandas as pd

from numpyro_watson.io.cells import MEASURE, MISSING, read_bearing, read_letters, split_pair
from numpyro_watson.io.files import GEOJSON, MAGIC
from numpyro_watson.io.headings import PAIRS, SLOPES, WEIGHTS, meaning_of, unit_of
from numpyro_watson.io.messages import (
    DoubtError,
    TableError,
    check_limit,
    either,
    listed,
    note,
    on_lines,
)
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

Columns = Sequence[str | None] | Mapping[str, str | None] | None
_OTHER_UNITS = re.compile(r"(?i)[(\[]?(|-|m|[cmk]m|ft|feet|in|met(er|re)s?|%|n|#|unitless)[)\]]?")
_RANGE = re.compile(r"[(\[]0+ ?(-|to) ?(90|180|360)°?[)\]]")
_MOST_TOKENS = 200  # in a header that spaces have cut up


def holds_angle(cell: str) -> bool:
    if MEASURE.fullmatch(cell):
        return True
    is_angle = read_bearing(cell) or split_pair(cell, True) or split_pair(cell, False)
    return bool(is_angle and re.search(r"\d", cell)) and not re.fullmatch(r"(?i)n\d", cell)


def _is_data(row: Row) -> bool:
    return not row.is_marked and any(map(holds_angle, row.cells))


def _header_place(rows: Rows, columns: Columns) -> int | None:
    """Of the line with the most known headings, or else of the text just above the numbers."""
    if rows.format in (MAGIC, GEOJSON):
        return 0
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
        best = max(above, key=merit, default=None)
        headed = [i for i in above if not is_units(rows.head[i], width)] or above
        return best if best is None or merit(best)[0] else headed[-1]
    place = max([i for i in fitting if merit(i)[0]] or places, key=merit)
    for row in rows.head[:place]:
        are_angles = [holds_angle(cell) for cell in row.cells if cell not in MISSING]
        if _is_data(row) and len(row.cells) == width and len(are_angles) > 1 and all(are_angles):
            advice = f"move it below the header, line {rows.head[place].line}, or start it '# '"
            raise TableError(f"line {row.line} looks like data; {advice}")
    return place


def _may_head(rows: Rows, place: int, width: int) -> bool:
    is_wide = len(_header(rows, place).cells) >= width - 1 - rows.is_spaced * 2
    return is_wide and (rows.head[place].filled > 1 or width < 2 or rows.is_spaced)


def _without_header(rows: Rows, columns: Columns) -> tuple[int, int]:
    """The index of the first row of data, and the number of columns."""
    data = [i for i, row in enumerate(rows.head) if _is_data(row)]
    if not data:
        raise TableError(f"no cell holds an angle; give {SEPARATOR_ADVICE}")
    size = len(columns) if isinstance(columns, Sequence) else 2
    shaped = [rejoined(rows.head[i], size) if rows.is_spaced else rows.head[i] for i in data]
    width = usual_width(shaped)
    if not isinstance(columns, Sequence):
        return next((i for i in data if len(rows.head[i].cells) >= width), data[0]), width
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
        if any(holds_angle(cell) for j, cell in enumerate(row.cells) if j in used)
        and (len(row.cells) >= size or all(map(holds_angle, row.cells)))
        and (row.cells[0] in MISSING or 0 not in used or re.search(r"\d", row.cells[0]) or size > 2)
    )
    return next(starts, data[0]), size


def find_header(
    rows: Rows, columns: Columns, notes: list[str]
) -> tuple[Row, int, list[Row], list[list[str]]]:
    """The header, the index of the next row, the rows above, and how the header may recur."""
    if (place := _header_place(rows, columns)) is None:
        start, width = _without_header(rows, columns)
        header = Row(rows.head[start].line, [f"column {j + 1}" for j in range(width)])
        return header, start, rows.head[:start], []
    header, above = _header(rows, place), rows.head[:place]
    upper = above[-1].cells if above and not rows.is_spaced else []
    is_slope = [{*map(meaning_of, cells)} & {*SLOPES} for cells in (upper, header.cells)]
    if len(upper) == len(header.cells) and above[-1].filled > 1 and is_slope[0] > is_slope[1]:
        merged = pd.Series([cell or None for cell in upper]).ffill().fillna("")  # saved only once
        cells = [f"{a} {b * (a != b)}".strip() for a, b in zip(merged, header.cells, strict=True)]
        notes.append(f"Lines {above[-1].line} and {header.line} are read as one header.")
        header, above = Row(header.line, cells), above[:-1]
    data = [row.cells for row in rows.head[place + 1 :]]
    is_numbered = all(cells[0] == str(i) for i, cells in enumerate(data, 1)) and len(data) > 1
    if is_numbered and all(len(cells) == len(header.cells) + 1 for cells in data):
        notes.append("The header is one cell short, so it is taken to start at the second column.")
        header = Row(header.line, ["", *header.cells])
    return header, place + 1, above, [header.cells, rows.head[place].cells]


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
    width = usual_width(rejoined(row, len(words)) for row in data)
    has_pairs = any(split_pair(cell, True) for row in data[:1] for cell in row.cells if cell)

    def is_one_angle(first: str, second: str) -> bool:
        meaning = meaning_of(f"{first} {second}") or "/"
        is_idle = {meaning_of(first), meaning_of(second)} == {meaning, None}  # as in "Site Strike"
        return "/" not in meaning and not is_idle

    def is_pair(first: str, second: str) -> bool:
        return bool(meaning_of(f"{first} {second}")) and (has_pairs or width == 1)

    def is_unknown(first: str, second: str) -> bool:
        return not (meaning_of(first) or meaning_of(second))

    for belong_together in (is_one_angle, is_pair, is_unknown):
        places = [j for j in range(len(words) - 1) if belong_together(*words[j : j + 2])]
        if belong_together is is_unknown and len(places) != len(words) - width:
            break  # there is more than one way to do it
        j = 0
        while j + 1 < len(words) > width:
            if belong_together(*words[j : j + 2]):
                words[j : j + 2] = [" ".join(words[j : j + 2])]
            else:
                j += 1
    return Row(row.line, words)


def rejoined(row: Row, width: int) -> Row:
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


def is_units(row: Row, width: int) -> bool:
    cells = without_mark(row, False).cells
    if any(map(holds_angle, cells)) or len(cells) != width:
        return False
    is_stated = any(unit_of(cell) or _RANGE.fullmatch(cell) for cell in cells)
    return is_stated or all(map(_OTHER_UNITS.fullmatch, cells))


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
