"""Finds the header of a table of orientations, and mends cells that spaces have cut up."""

import re
from collections.abc import Mapping, Sequence

import pandas as pd

from numpyro_watson.io.cells import MEASURE, MISSING
from numpyro_watson.io.formats import GEOJSON, MAGIC
from numpyro_watson.io.headings import SLOPES, meaning_of, unit_of
from numpyro_watson.io.messages import TableError
from numpyro_watson.io.notation import read_bearing, split_pair
from numpyro_watson.io.rows import SEPARATOR_ADVICE, Row, Rows, usual_width, without_mark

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
