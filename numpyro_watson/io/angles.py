"""The columns of a field table as checked angles in degrees, and as unit vectors."""

import re
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

from numpyro_watson.io.cells import (
    Angle,
    Numbers,
    read_bearing,
    read_letters,
    read_slope,
    split_pair,
)
from numpyro_watson.io.field_table import FieldTable
from numpyro_watson.io.guesses import cell_guesses, is_slope, mostly
from numpyro_watson.io.headings import PAIRS, SLOPES, unit_of
from numpyro_watson.io.messages import BadRowsError, TableError, either, note, on_lines, quoted
from numpyro_watson.io.roles import Roles

_DEGREES_IN = {"degrees": 1.0, "radians": 180 / np.pi, "gons": 0.9}
_ROUNDING = 0.01  # degrees, as when a right angle is written as 1.5708
# The compass letter O is west in Spanish and French, and east in German.
_LETTER_O = {
    "W": re.compile(r"(?i)rumbo|buzamiento|manteo|echado|pendage|inmersi|plongement"),
    "E": re.compile(r"(?i)streich|fallen|fallwinkel|fallricht|einfall|abtauch"),
}
_PARSERS: dict[str, tuple[Callable[[str], Angle | None], str]] = {
    **dict.fromkeys(SLOPES, (read_slope, "an angle, as 61 and 61SE are")),
    "dip quadrant": (read_letters, "compass letters, as SE is"),
}


class Angles(NamedTuple):
    """A column, with NaN for an empty cell. It `is_quadrant` if any cell is written as N38E is."""

    title: str
    degrees: np.ndarray
    towards: np.ndarray
    is_quadrant: bool


class AngleReader:
    def __init__(
        self, table: FieldTable, roles: Roles, unit: str | None, numbers: Numbers, notes: list[str]
    ) -> None:
        if unit not in (None, *_DEGREES_IN):
            raise TableError(f"unit must be 'degrees', 'radians' or 'gons', got {unit!r}")
        self.table, self.roles, self.numbers, self.notes = table, roles, numbers, notes
        self.lines, self.used, self._unit = table.cells.index.to_numpy(), set[int](), unit

    def read(self, meaning: str, place: int | None = None) -> Angles:
        """The column that has this meaning, or the one at `place` as if it had."""
        place, table = self.roles.places[meaning] if place is None else place, self.table
        parse, example = _PARSERS.get(meaning, (read_bearing, "a bearing, as 038 and N38E are"))
        codes, cells = pd.factorize(table.cells[place])
        for side in (s for s, words in _LETTER_O.items() if any(map(words.search, table.headings))):
            cells = [re.sub(r"(?i)(?<=[\dNS°º ])O\b|\bO(?=[NS]|\b)", side, cell) for cell in cells]
        if is_paired := place in self.roles.paired:
            pairs = (split_pair(cell, self.roles.paired[place]) or "!!" for cell in cells)
            cells, example = [pair[meaning in SLOPES] for pair in pairs], "two angles, as 038/61 is"
        title, found = table.title(place), [parse(cell) for cell in cells]
        is_bad = np.array([angle is None for angle in found])[codes]
        if is_bad.any() and not is_paired and (readings := cell_guesses(table, place)):
            raise table.ask(f"column {quoted(title)} holds two angles", *readings)
        self.refuse(is_bad, f"is not {example}", place)
        degrees, towards, is_quadrant = np.array(found, float)[codes].T
        if meaning not in (*_PARSERS, "dip direction"):
            self.refuse(~np.isnan(towards), f"is too rough for a {meaning}", place)
        if (unit := self.unit(place) or "degrees") != "degrees" and meaning != "dip quadrant":
            self.note(f"Column {quoted(title)} is in {unit}.")
            degrees = np.where(is_quadrant, degrees, degrees.clip(-1e9, 1e9) * _DEGREES_IN[unit])
            degrees = np.where(abs(abs(degrees) - 90) < _ROUNDING, 90 * np.sign(degrees), degrees)
        self._check_range(meaning, place, degrees)
        self.used.add(place)
        return Angles(title, degrees, towards, bool(is_quadrant.any()))

    def unit(self, place: int) -> str | None:
        return self._unit or unit_of(self.table.units[place]) or unit_of(self.table.headings[place])

    def check_degrees(self, *columns: Angles) -> None:
        """Refuse angles of no stated unit that are all as small as radians."""
        if any(self.unit(place) for place in self.used):
            return
        if line := self.stating(r"\b(gons?|gradians|radians)\b"):
            raise TableError(f"line {line} speaks of a unit; pass {either('unit', _DEGREES_IN)}")
        sizes = [abs(column.degrees[~np.isnan(column.degrees)]) for column in columns]
        tops = (2 * np.pi, np.pi / 2)
        is_small = all((size < top + 1e-3).all() for size, top in zip(sizes, tops, strict=False))
        if is_small and (sizes[0] % 1).any():
            doubt = f"the angles in {quoted(columns[0].title)} are all small enough to be radians"
            raise TableError(f"{doubt}; pass {either('unit', ['radians', 'degrees'])}")

    def stating(self, pattern: str) -> int | None:
        """The first line among the titles and remarks that has these words."""
        rows = (row for row in self.table.skipped if re.search(pattern, " ".join(row.cells), re.I))
        return next((row.line for row in rows), None)

    def refuse(self, is_bad: np.ndarray, cause: str, place: int | None = None) -> None:
        """Refuse the rows that are bad. With a `place`, the `cause` is said of that cell."""
        if lines := self.lines[is_bad].tolist():
            if place is not None:
                cell = self.table.cells[place].iloc[is_bad.argmax()]
                cause = f"{quoted(cell)} in column {quoted(self.table.title(place))} {cause}"
            raise BadRowsError(f"line {lines[0]}: {cause}", lines)

    def note(self, text: str, where: np.ndarray | None = None) -> None:
        """With `where`, only if some row is so, and with their lines."""
        if where is not None:
            note(self.notes, text, on_lines(self.lines[where].tolist()))
        elif text not in self.notes:
            self.notes.append(text)

    def _check_range(self, meaning: str, place: int, degrees: np.ndarray) -> None:
        # A turn either way is left for sums of angles. Beyond that lie codes for a missing value.
        low, high = (0 if meaning == "dip" else -90, 90) if meaning in SLOPES else (-360, 720)
        is_bad, is_wrapped = (degrees < low) | (degrees > high), (degrees < 0) | (degrees > 360)
        cause = f"is outside {low} to {high} degrees, so it is no {meaning}; correct or empty it"
        table, places = self.table, self.roles.places
        for bearing in (b for b, s in PAIRS if s == meaning and places.get(b, place) != place):
            if not is_wrapped.any() and mostly(table.cells[places[bearing]], is_slope, 0.999):
                swapped = {bearing: table.title(place), meaning: table.title(places[bearing])}
                cause += f"; if the columns are swapped, pass {table.answers(swapped)}"
        self.refuse(is_bad, cause, place)
        if meaning not in (*SLOPES, "angle"):
            self.note("Bearings outside 0 to 360 are wrapped", is_wrapped)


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
