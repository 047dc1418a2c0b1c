"""What a cell holds: nothing, text, a number, or an angle as a field book has it."""

import io
import math
import re
import unicodedata
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import pandas as pd

from numpyro_watson.io.messages import TableError, option, quoted

_MISSING_WORDS = ("na", "n/a", "n.a.", "#n/a", "<na>", "nan", "-nan", "null", "none")
_SPELLINGS = [form(word) for word in _MISSING_WORDS for form in (str.lower, str.upper, str.title)]
MISSING = frozenset(["", "-", "--", "–", "—", ".", "?", "NaN", *_SPELLINGS])
_AS_NAN = dict.fromkeys(MISSING, "nan")

_GAP = "'’ \u00a0\u202f\u2009"  # between thousands
_DIGITS = rf"(?:\d{{1,3}}(?:[{_GAP}]\d{{3}})++(?:[.,]\d++)?|\d[\d.,]*+|[.,]\d++)"
NUMBER = re.compile(rf"(?i)[+−–-]?{_DIGITS}(?:e[+−-]?\d++)?")
# A number, or an angle or two in any of the notations of a field book.
_ANGLE = r"(?:[NS]\.? ?)?[+−–-]?\d[\d.,]*+ ?[°º˚]? ?(?:[NSEW]\.?){0,3}"
MEASURE = re.compile(rf"(?i)(?![NS]\d\d?$)(?:{NUMBER.pattern[4:]}|{_ANGLE}(?: ?/ ?{_ANGLE})?)")

_BOTH_MARKS = re.compile(r"(?m)^[+-]?\d{1,3}([.,])\d{3}(?:\1\d{3})*+[.,]\d++$")
_DOUBTFUL = {mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}\{mark}\d{{3}}") for mark in ",."}
_WIDE = re.compile("[０-９．－]")
_WIDE_MEASURE = re.compile(r"(?<!\w)[\d.+/NSEW．＋－／ＮＳＥＷ°-]++(?!\w)")


class Typed(str):
    """A number that a workbook holds as such, and so has no separators to interpret."""


def narrowed(text: str) -> str:
    """Rewrite the numbers and angles that an East Asian keyboard typed at full width."""
    if text.isascii() or not _WIDE.search(text):
        return text
    return _WIDE_MEASURE.sub(lambda match: unicodedata.normalize("NFKC", match[0]), text)


def is_number(cell: str) -> bool:
    return bool(NUMBER.fullmatch(cell))


def is_text(cell: str) -> bool:
    return cell not in MISSING and not is_number(cell)


class Numbers:
    """Turns cells into floats, a block at a time, with one decimal mark for the whole table."""

    def __init__(self, separator: str, decimal: str | None) -> None:
        if decimal not in (None, ".", ","):
            raise TableError(f'decimal must be "." or ",", got {decimal!r}')
        self._separator, self._decimal, self._is_first = separator, decimal, True
        self._example: dict[str, tuple[int, str]] = {}  # of each mark, with its line
        self._certain: set[str] = set()  # marks that stood where none between thousands can
        self._has_whole = False

    def convert(self, cells: Sequence[str], lines: Sequence[int]) -> np.ndarray:
        """Values (lines, columns) of cells in row order: NaN if empty, and infinite if text."""
        if not self._separator and (typed := [i for i, c in enumerate(cells) if type(c) is Typed]):
            values = self.convert(["" if type(cell) is Typed else cell for cell in cells], lines)
            values.flat[typed] = [float(cells[i]) for i in typed]
            return values
        text = "\t".join(cells)
        is_tidy = text.isascii() and "," not in text and "_" not in text and self._decimal != ","
        text = text.replace("−", "-").replace("\n", "?")
        if text.count("\t") >= len(cells):
            text = "\t".join(cell.replace("\t", "?") for cell in cells).replace("−", "-")
        if self._is_first and self._decimal is None and "," in text:
            both = _BOTH_MARKS.search(text.replace("\t", "\n"))
            self._decimal = None if both is None else ".,".replace(both[1], "")
        self._is_first = False
        # Python would read 1_0 as ten.
        plain = text if is_tidy else self._with_points(text).replace("_", "?")
        values = _floats(cells if is_tidy else plain.split("\t"), plain.encode(errors="replace"))
        if self._decimal is None:
            self._watch(text, np.isfinite(values), lines)
        return values.reshape(len(lines), -1)

    def finish(self, notes: list[str]) -> None:
        """Refuse a table whose decimal mark is still in doubt."""
        choice = f"give the decimal mark, as {option(decimal=',')} or {option(decimal='.')}"
        where = {m: f"{quoted(cell)} on line {line}" for m, (line, cell) in self._example.items()}
        if len(where) > 1:
            raise TableError(f"{where[',']} has a comma, but {where['.']} a point; {choice}")
        # Where semicolons separate cells, a comma is the decimal mark, and a point may group.
        is_european = self._separator == ";"
        doubts = {",": not is_european, ".": is_european and self._has_whole}
        for mark in where.keys() - self._certain:
            if doubts[mark]:
                raise TableError(f"{where[mark]} may be a fraction or thousands; {choice}")
        if "," in where or self._decimal == ",":
            notes.append("Commas in numbers are read as decimal marks.")
        elif self._decimal:
            notes.append("Any commas in numbers are read as separating thousands.")

    def _with_points(self, text: str) -> str:
        if self._decimal and (other := ".,".replace(self._decimal, "")) in text:
            groups = rf"(?<![^\t])[+-]?[1-9]\d{{0,2}}(?:\{other}\d{{3}})++(?!\d)"
            text = re.sub(groups, lambda match: match[0].replace(other, ""), text)
            text = re.sub(rf"(?<=\d)\{other}|\{other}(?=\d)", "?", text)
        return text.replace(",", ".")

    def _watch(self, text: str, is_finite: np.ndarray, lines: Sequence[int]) -> None:
        if not (marks := [mark for mark in ",." if mark in text and mark not in self._certain]):
            return
        cells = text.split("\t")
        for mark in marks:
            for i in np.flatnonzero(is_finite).tolist():
                if mark not in cells[i]:
                    self._has_whole = True
                    continue
                self._example.setdefault(mark, (lines[i * len(lines) // len(cells)], cells[i]))
                if not _DOUBTFUL[mark].fullmatch(cells[i]):
                    self._certain.add(mark)
                    break


def _floats(cells: Sequence[str], joined: bytes) -> np.ndarray:
    """By the quickest way that serves: for short decimals, any numbers, gaps, or text too."""
    # pandas is five times as quick as Python, and as exact for up to 15 digits.
    if not joined.translate(None, b"0123456789.+-NA\t") and max(map(len, cells)) <= 15:
        with suppress(ValueError):
            form = {"lineterminator": "\t", "skip_blank_lines": False, "na_values": MISSING}
            column = pd.read_csv(io.BytesIO(joined + b"\t"), names=[0], dtype=float, **form)[0]
            return column.to_numpy(copy=True)
    for values in (map(float, cells), map(float, map(_AS_NAN.get, cells, cells))):
        with suppress(ValueError):
            return np.fromiter(values, float, len(cells))
    return np.fromiter(map(_one_value, cells), float, len(cells))


def _one_value(cell: str) -> float:
    if cell in MISSING:
        return np.nan
    try:
        return float(re.sub(f"[{_GAP}]", "", cell).replace("–", "-") if is_number(cell) else cell)
    except ValueError:
        return np.inf


COMPASS = "N NNE NE ENE E ESE SE SSE S SSW SW WSW W WNW NW NNW".split()  # noqa: SIM905
_POINTS = {name: 22.5 * i for i, name in enumerate(COMPASS)}
_LINES = {"NS": 0.0, "SN": 0.0, "EW": 90.0, "WE": 90.0}
_NO_SIDE = re.compile(r"(?i)(v|vert|vertical|h|hor|horiz|horizontal|flat)\.?")
_LONGEST = 60

_UNSIGNED = r"(?:\d+(?:[.,]\d*)?|[.,]\d+)"
_SIZE = (
    rf"(?P<size>{_UNSIGNED}(?:E[+-]?\d+)?)"
    rf"(?: ?°(?: ?(?P<minutes>{_UNSIGNED}) ?'(?: ?(?P<seconds>{_UNSIGNED}) ?(?:\"|''))?)?)?"
)
_PLAIN = re.compile(rf"(?P<before>[NSEW]{{0,3}}) ?(?P<sign>[+-]?){_SIZE} ?(?P<after>[NSEW]{{0,3}})")
_TIDY = str.maketrans("−–º˚⁰′’″”", "--°°°''\"\"")


class Angle(NamedTuple):
    degrees: float = math.nan
    towards: float = math.nan  # the bearing of compass letters that say which way it slopes
    is_quadrant: bool = False  # it is written as N38E is


def read_letters(cell: str) -> Angle | None:
    """Compass letters alone. Here and below, None means that the cell is nothing of the kind."""
    if cell in MISSING or _NO_SIDE.fullmatch(cell):
        return Angle()
    letters = re.sub(r"[ .-]", "", _tidy(cell))
    return Angle(towards=_POINTS[letters]) if letters in _POINTS else None


def read_bearing(cell: str) -> Angle | None:
    """An azimuth, or a quadrant bearing, as degrees clockwise from north."""
    if (line := re.sub("[ -]", "", _tidy(cell))) in _LINES:
        return Angle(_LINES[line], is_quadrant=True)
    if not (match := _PLAIN.fullmatch(_tidy(cell))):
        return read_letters(cell)
    size, start, end = _size(match), match["before"], match["after"]
    if not end and (not start or (start == "N" and not match["sign"])):  # N038 is an azimuth
        return Angle(size) if math.isfinite(size) else None
    if start not in ("N", "S") or end not in ("E", "W") or match["sign"] or not size <= 90:
        return None
    turn = size if (start == "N") == (end == "E") else -size
    return Angle((_POINTS[start] + turn) % 360, is_quadrant=True)


def read_slope(cell: str) -> Angle | None:
    """A dip or a plunge, with any compass letters."""
    if cell in MISSING:
        return Angle()
    match = _PLAIN.fullmatch(_tidy(cell))
    if not match or (match["before"] and match["after"]) or not math.isfinite(_size(match)):
        return None
    if letters := match["before"] + match["after"]:
        return Angle(_size(match), _POINTS[letters]) if letters in _POINTS else None
    return Angle(_size(match))


def split_pair(cell: str, bearing_first: bool) -> tuple[str, str] | None:
    """The bearing's text and the slope's, if there is just one way to part them."""
    if cell in MISSING:
        return "", ""
    text = re.sub(r"(?<=[\d°]) ?[/,;] ?(?=[NSEW]{1,3}$)", "", _tidy(cell))  # as in 038/61/SE
    for mark in (r"[/\\→;]|->", ", ", ",", " ", r"(?<=[\d°EW])-"):
        parts = [
            (text[: m.start()].strip(), text[m.end() :].strip()) for m in re.finditer(mark, text)
        ]
        pairs = [part if bearing_first else (part[1], part[0]) for part in parts]
        if found := [(a, b) for a, b in pairs if read_bearing(a) and read_slope(b)]:
            return found[0] if len(found) == 1 else None
    return None


def _tidy(cell: str) -> str:
    if len(cell) > _LONGEST:
        return "?"
    text = " ".join(cell.translate(_TIDY).upper().split())
    text = re.sub(r"(?<=\d) ?DEG(REES)?\.?", "°", text)
    text = re.sub(r"(?<=[NSEW])\.(?!\d)", "", text)  # as in N. 40° W.
    return re.sub(r"(NORTH|SOUTH|EAST|WEST)", lambda word: word[0][0], text)


def _size(match: re.Match[str]) -> float:
    whole, minutes, seconds = (
        float((match[part] or "0").replace(",", ".")) for part in ("size", "minutes", "seconds")
    )
    if max(minutes, seconds) >= 60:
        return math.nan
    return (whole + minutes / 60 + seconds / 3600) * (-1 if match["sign"] == "-" else 1)
