"""Finds what separates the cells of a text file."""

import re
from collections import Counter

from numpyro_watson.io.cells import MEASURE

SPACES = " "  # any run of spaces and tabs
WIDE_SPACES = "  "  # a tab or at least two spaces, so that a cell may hold one
_MARKS = "\t;|,"  # commas come last, since they may be decimal marks
_REGULAR = 0.75  # the share of lines that have one width; titles and faults make up the rest
_LINES_TO_JUDGE = 200


def split_plain(text: str, separator: str) -> list[str]:
    """The cells of a line that has no quotation marks."""
    if separator == SPACES:
        return text.split()
    if separator == WIDE_SPACES:
        return re.split(r"\s{2,}|\t", text.strip())
    return list(map(str.strip, text.split(separator)))


def find_separator(first_lines: list[str]) -> str:
    if first_lines and (stated := re.fullmatch(r'"?sep=([^"\w])"?', first_lines[0])):  # Excel's
        return stated[1]
    lines = [_without_quoted(text) for text in first_lines if text.strip()]
    lines = [text for text in lines if text[0] not in "#!"] or lines or [""]
    places = [i for i, text in enumerate(lines) if _holds_measure(text)][:_LINES_TO_JUDGE]
    data = [lines[i] for i in places] or lines
    marks = [mark for mark in _MARKS if 2 * sum(mark in text for text in data) > len(data)]
    best = max(marks, key=lambda mark: _merit(data, mark), default=SPACES)
    if (best == "," and places and _are_decimal_commas(lines, places)) or (
        best != SPACES and _merit(data, SPACES)[0] > _merit(data, best)[0]
    ):
        best = SPACES
    elif best == "\t" and _alike(data, SPACES) == len(data) > _alike(data, best):
        best = SPACES  # tabs that only line the columns up
    return WIDE_SPACES if best == SPACES and _has_wide_gaps(lines, data) else best


def _has_wide_gaps(lines: list[str], data: list[str]) -> bool:
    """Whether single spaces lie within cells, as in "dip direction" or "N 38 E"."""
    cells = split_plain(data[-1], WIDE_SPACES)
    lead = _alike(lines, WIDE_SPACES) - _alike(lines, SPACES)
    are_whole = all(MEASURE.fullmatch(cell) or " " not in cell for cell in cells)
    is_needed = any(" " in cell for cell in cells)
    return len(cells) > 1 and (lead > 0 or (lead == 0 and are_whole and is_needed))


def _without_quoted(text: str) -> str:
    return re.sub(r'"([^"]*+)"', lambda cell: "0" if MEASURE.fullmatch(cell[1]) else "a", text)


def _holds_measure(text: str) -> bool:
    return any(map(MEASURE.fullmatch, re.split(r"[\s;|,]+", text)))


def _merit(lines: list[str], separator: str) -> tuple[bool, bool]:
    """Whether most lines get a cell that is a number, and whether they get one width."""
    numeric = sum(any(map(MEASURE.fullmatch, split_plain(text, separator))) for text in lines)
    return 2 * numeric > len(lines), _alike(lines, separator) >= _REGULAR * len(lines)


def _alike(lines: list[str], separator: str) -> int:
    return max(Counter(len(split_plain(text, separator)) for text in lines).values(), default=0)


def _are_decimal_commas(lines: list[str], places: list[int]) -> bool:
    """As in "128,5 61,5", or in "128,5" below a heading of one word."""
    start = next((i for i in places if re.search(r"\d,\d", lines[i])), None)
    if start is None:
        return False
    above, data = lines[max(start - 1, 0) : start], [lines[i] for i in places if i >= start]
    words = [word for text in above + data for word in re.split(r"[\s/]", text) if "," in word]
    if not all(
        w.count(",") == 1 and re.search(r"\d,\d", w) and MEASURE.fullmatch(w) for w in words
    ):
        return False
    # Pairs of whole numbers under a title would have a comma on every line, and it several words.
    is_one_column = any(
        len(re.sub(r"\(.*", "", text).split()) == 1 or not all("," in row for row in data)
        for text in above
    )
    return is_one_column or all(len(text.split()) > 1 for text in data)
