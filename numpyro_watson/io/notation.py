"""An angle as a field book has it: 038, N38E, 61SE, 61°30', or two in one cell."""

import math
import re
from typing import NamedTuple

from numpyro_watson.io.cells import MISSING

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
