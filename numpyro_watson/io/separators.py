"""Finds what separates the cells of a text file, and cuts its lines there.

General detectors of dialects split "42,5°;87°" at its comma, and know nothing of runs of spaces.
"""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator

from numpyro_watson.io.cells import MEASURE

SPACES = " "  # any run of spaces and tabs
WIDE_SPACES = "  "  # a tab or at least two spaces, so that a cell may hold one
_MARKS = "\t;|,"  # commas come last, since they may be decimal marks
_REGULAR = 0.75  # the share of lines that have one width; titles and faults make up the rest
_LINES_TO_JUDGE = 200
_QUOTED = re.compile(r'(?<![^\s;|,])"((?:[^"]|"")*+)(?:"(?![^\s;|,])|\Z)')


def records(lines: Iterable[str], separator: str, strict: bool = False) -> Iterator[list[str]]:
    if separator == SPACES:
        lines = (" ".join(text.split()) for text in lines)
    elif separator == WIDE_SPACES:
        lines, separator = (re.sub(r"\s{2,}", "\t", text.strip()) for text in lines), "\t"
    ended = (text + "\n" for text in lines)
    reader = csv.reader(ended, delimiter=separator, skipinitialspace=True, strict=strict)
    return (list(map(str.strip, cells)) for cells in reader)


def find_separator(first_lines: list[str]) -> str:
    if first_lines and (stated := re.fullmatch(r'"?sep=([^"\w])"?', first_lines[0])):  # Excel's
        return stated[1]
    # Marked lines are remarks, unless they hold all the numbers, as rows named "#1" do.
    lines = [text for text in first_lines if not text.startswith(("#", "!"))]
    lines = lines if any(map(_holds_measure, lines)) else first_lines
    whole = _QUOTED.sub(lambda cell: "0" if MEASURE.fullmatch(cell[1]) else "a", "\n".join(lines))
    lines = [text.replace('"', "") for text in whole.split("\n") if text.strip()] or [""]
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
    cells = _cut(data[-1], WIDE_SPACES)
    lead = _alike(lines, WIDE_SPACES) - _alike(lines, SPACES)
    are_whole = all(MEASURE.fullmatch(cell) or " " not in cell for cell in cells)
    is_needed = any(" " in cell for cell in cells)
    return len(cells) > 1 and (lead > 0 or (lead == 0 and are_whole and is_needed))


def _cut(text: str, separator: str) -> list[str]:
    return next(records([text], separator)) or [""]


def _holds_measure(text: str) -> bool:
    return any(map(MEASURE.fullmatch, re.split(r'[\s;|,"]+', text)))


def _merit(lines: list[str], separator: str) -> tuple[bool, bool]:
    """Whether most lines get a cell that is a number, and whether they get one width."""
    numeric = sum(any(map(MEASURE.fullmatch, _cut(text, separator))) for text in lines)
    return 2 * numeric > len(lines), _alike(lines, separator) >= _REGULAR * len(lines)


def _alike(lines: list[str], separator: str) -> int:
    return max(Counter(len(_cut(text, separator)) for text in lines).values(), default=0)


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
