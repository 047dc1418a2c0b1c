"""The columns of a field table as checked angles in degrees, and as unit vectors."""

import re
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

from numpyro_watson.io.field_table import FieldTable
from numpyro_watson.io.guesses import cell_guesses, is_slope, mostly
from numpyro_watson.io.headings import PAIRS, SLOPES, unit_of
from numpyro_watson.io.messages import BadRowsError, TableError, on_lines, option, quoted
from numpyro_watson.io.notation import Angle, read_bearing, read_letters, read_slope, split_pair
from numpyro_watson.io.roles import Roles

_DEGREES_IN = {"degrees": 1.0, "radians": 180 / np.pi, "gons": 0.9}
_ROUNDING = 0.01  # degrees, as when a right angle is written as 1.5708
# The compass letter O is west in Spanish and French, and east in German.
_LETTER_O = {
    "W": re.compile(r"(?i)rumbo|buzamiento|manteo|echado|pendage|inmersi|plongement"),
    "E": re.compile(r"(?i)streich|fallen|fallwinkel|fallricht|einfall|abtauch"),
}
_EXAMPLES = {
    "bearing": "a bearing, as 038 and N38E are",
    "slope": "an angle, as 61 and 61SE are",
    "letters": "compass letters, as SE is",
    "pair": "two angles, as 038/61 is",
}


class Angles(NamedTuple):
    """A column, with the fields of Angle for each row. NaN stands for an empty cell."""

    title: str
    degrees: np.ndarray
    towards: np.ndarray
    is_quadrant: np.ndarray


class AngleReader:
    def __init__(self, table: FieldTable, roles: Roles, unit: str | None, notes: list[str]) -> None:
        if unit not in (None, *_DEGREES_IN):
            raise TableError(f"unit must be 'degrees', 'radians' or 'gons', got {unit!r}")
        self.table, self.roles, self.notes, self._unit = table, roles, notes, unit
        self.lines = table.cells.index.to_numpy()
        self.used: set[int] = set()

    def read(self, meaning: str, place: int | None = None) -> Angles:
        """The column that has this meaning, or the one at `place` as if it had."""
        place = self.roles.places[meaning] if place is None else place
        parse: Callable[[str], Angle | None]
        kind, parse = "bearing", read_bearing
        if meaning in SLOPES or meaning == "dip quadrant":
            kind, parse = ("slope", read_slope) if meaning in SLOPES else ("letters", read_letters)
        if place in self.roles.paired:
            kind, parse = "pair", _half(parse, self.roles.paired[place], meaning in SLOPES)
        codes, cells = pd.factorize(self.table.cells[place])
        if side := next(
            (s for s, words in _LETTER_O.items() if any(map(words.search, self.table.headings))),
            None,
        ):
            cells = [re.sub(r"(?i)(?<=[\dNS°º ])O\b|\bO(?=[NS]|\b)", side, cell) for cell in cells]
        title, found = self.table.title(place), [parse(cell) for cell in cells]
        is_bad = np.array([angle is None for angle in found])[codes]
        if is_bad.any() and kind != "pair" and (pairs := cell_guesses(self.table, place)):
            answers = self.table.answers(*pairs)
            raise TableError(f"column {quoted(title)} holds two angles; pass {answers}")
        self.refuse(is_bad, lambda i: f"{self.cell(i, place)} is not {_EXAMPLES[kind]}")
        degrees, towards, is_quadrant = np.array(found, float)[codes].T
        if meaning not in (*SLOPES, "dip quadrant", "dip direction"):
            self.refuse(
                ~np.isnan(towards), lambda i: f"{self.cell(i, place)} is too rough for a {meaning}"
            )
        unit = self.unit(place) or "degrees"
        if unit != "degrees" and kind != "letters":
            self.note(f"Column {quoted(title)} is in {unit}.")
            degrees = np.where(is_quadrant, degrees, degrees.clip(-1e9, 1e9) * _DEGREES_IN[unit])
            degrees = np.where(abs(abs(degrees) - 90) < _ROUNDING, 90 * np.sign(degrees), degrees)
        self._check_range(meaning, place, degrees)
        self.used.add(place)
        return Angles(title, degrees, towards, is_quadrant.astype(bool))

    def unit(self, place: int) -> str | None:
        return self._unit or unit_of(self.table.units[place]) or unit_of(self.table.headings[place])

    def check_degrees(self, *columns: Angles) -> None:
        """Refuse angles of no stated unit that are all as small as radians."""
        if any(self.unit(place) for place in self.used):
            return
        if row := self.stating(r"\b(gons?|gradians|radians)\b"):
            raise TableError(
                f"line {row} speaks of a unit; give that of the angles, as {option(unit='gons')}, "
                f"{option(unit='radians')} or {option(unit='degrees')}"
            )
        sizes = [abs(column.degrees[~np.isnan(column.degrees)]) for column in columns]
        tops = (2 * np.pi, np.pi / 2)
        is_small = all((size < top + 1e-3).all() for size, top in zip(sizes, tops, strict=False))
        if is_small and (sizes[0] % 1).any():
            raise TableError(
                f"the angles in {quoted(columns[0].title)} are all small enough to be radians; "
                f"pass {option(unit='radians')} or {option(unit='degrees')}"
            )

    def stating(self, pattern: str) -> int | None:
        """The first line among the titles and remarks that has these words."""
        rows = (row for row in self.table.skipped if re.search(pattern, " ".join(row.cells), re.I))
        return next((row.line for row in rows), None)

    def cell(self, row: int, place: int) -> str:
        text = self.table.cells[place].iloc[row]
        return f"{quoted(text)} in column {quoted(self.table.title(place))}"

    def refuse(self, is_bad: np.ndarray, cause: Callable[[int], str]) -> None:
        if is_bad.any():
            row = int(is_bad.argmax())
            raise BadRowsError(f"line {self.lines[row]}: {cause(row)}", self.lines[is_bad].tolist())

    def note(self, text: str, where: np.ndarray | None = None) -> None:
        """With `where`, only if some row is so, and with their lines."""
        if where is not None:
            text = f"{text}: {on_lines(self.lines[where].tolist())}." if where.any() else ""
        if text and text not in self.notes:
            self.notes.append(text)

    def _check_range(self, meaning: str, place: int, degrees: np.ndarray) -> None:
        # A turn either way is left for sums of angles. Beyond that lie codes for a missing value.
        low, high = (0 if meaning == "dip" else -90, 90) if meaning in SLOPES else (-360, 720)
        is_bad = (degrees < low) | (degrees > high)
        advice = self._other_reading(meaning, degrees) if is_bad.any() else ""
        self.refuse(
            is_bad,
            lambda i: (
                f"{self.cell(i, place)} is outside {low} to {high} degrees, so it is no "
                f"{meaning}; correct it, or leave the cell empty{advice}"
            ),
        )
        if meaning not in SLOPES and meaning != "angle":
            self.note("Bearings outside 0 to 360 are wrapped", (degrees < 0) | (degrees > 360))

    def _other_reading(self, slope: str, degrees: np.ndarray) -> str:
        """Advice for slopes that are too steep, if the two columns may have been swapped."""
        places, title = self.roles.places, self.table.title
        for bearing in (
            b for b, s in PAIRS if s == slope and places.get(b, places[s]) != places[s]
        ):
            are_bearings = not ((degrees < 0) | (degrees > 360)).any()
            if are_bearings and mostly(self.table.cells[places[bearing]], is_slope, 0.999):
                swapped = {bearing: title(places[slope]), slope: title(places[bearing])}
                return f"; if the columns are swapped, pass {self.table.answers(swapped)}"
        return ""


def _half(
    parse: Callable[[str], Angle | None], bearing_first: bool, is_slope: bool
) -> Callable[[str], Angle | None]:
    def parse_half(cell: str) -> Angle | None:
        pair = split_pair(cell, bearing_first)
        return None if pair is None else parse(pair[is_slope])

    return parse_half


def cos(degrees: np.ndarray | float) -> np.ndarray:
    """Exact at right angles, so that a vertical plane does not tip over by a rounding error."""
    return np.where(degrees % 180 == 90, 0, np.cos(np.radians(degrees)))


def along(trend: np.ndarray, plunge: np.ndarray) -> np.ndarray:
    """As `from_trend_plunge`, but in float64 whatever JAX's setting, and without JAX."""
    across = cos(plunge)
    return np.stack([across * cos(trend - 90), across * cos(trend), cos(plunge + 90)], axis=1)


def wrapped(bearing: np.ndarray) -> np.ndarray:
    """From 0 to 360, and without the rounding errors of adding right angles."""
    return np.where((bearing < 0) | (bearing > 360), bearing % 360, bearing).round(10)
