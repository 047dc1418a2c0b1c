"""The readings that a table's values allow, which a refusal offers when the headings give none."""

import re
from collections.abc import Callable, Iterable
from functools import partial
from itertools import permutations

import numpy as np
import pandas as pd

from numpyro_watson.io.cells import (
    MISSING,
    Angle,
    read_bearing,
    read_letters,
    read_slope,
    split_pair,
)
from numpyro_watson.io.field_table import FieldTable
from numpyro_watson.io.headings import PAIRS, SLOPES, hint_in

Guess = dict[str, str]  # from meanings to headings
_USUAL_PAIRS = ("dip direction", "dip"), ("strike", "dip"), ("trend", "plunge")
_CELLS_TO_JUDGE, _MOST_PAIRS = 300, 4
_NO_ANGLE = re.compile(
    r"(?i)(.*[ _.])?(id|no|number|station|site|sample|set|length|depth|width|aperture|spacing|area"
    r"|distance|elevation|lat|latitude|lon|long|longitude|x|y|z|index|row|fid|label)([ _(\[].*)?|#|"
)


def mostly(cells: pd.Series, fits: Callable[[str], object], share: float = 0.5) -> bool:
    """Whether more than this share of the first filled cells fit."""
    filled = cells[~cells.isin(MISSING)][:_CELLS_TO_JUDGE]
    return sum(bool(fits(cell)) for cell in filled) > share * len(filled)


def numbers_in(cells: pd.Series) -> np.ndarray:
    return pd.to_numeric(cells.str.replace(",", "."), errors="coerce").to_numpy(float)


def is_slope(cell: str) -> bool:
    return abs((read_slope(cell) or Angle()).degrees) <= 90


def is_bearing(cell: str) -> bool:
    return -360 <= (read_bearing(cell) or Angle()).degrees <= 400  # in gons, a turn is 400


def may_hold_angles(table: FieldTable, place: int) -> bool:
    """Whether neither its heading nor its numbering the rows rules a column out."""
    heading, values = table.headings[place][:100], numbers_in(table.cells[place][:_CELLS_TO_JUDGE])
    is_numbering = len(values) > 2 and values[0] in (0, 1) and (np.diff(values) == 1).all()
    return not is_numbering and not _NO_ANGLE.fullmatch(heading)


def conventions(table: FieldTable, bearing: int, slope: int) -> list[Guess]:
    """The ways to read two columns: as their headings hint, or else in each that the values fit."""
    hints = hint_in(table.headings[bearing]), hint_in(table.headings[slope])
    is_signed = not mostly(table.cells[slope], lambda cell: cell[0] not in "-−", 0.9)
    pairs = [hints] if hints in PAIRS else _USUAL_PAIRS[2 * is_signed :]
    found = [{str(a): table.title(bearing), str(b): table.title(slope)} for a, b in pairs]
    after = max(bearing, slope) + 1
    if after in table.cells and mostly(table.cells[after], read_letters):
        found[:0] = [own | {"dip quadrant": table.title(after)} for own in found if "strike" in own]
    return found


def pair_guesses(table: FieldTable, places: Iterable[int]) -> list[Guess]:
    places = [j for j in places if may_hold_angles(table, j)]
    hints = {j: hint_in(table.headings[j]) for j in places}
    bearings = {j for j in places if mostly(table.cells[j], is_bearing) and hints[j] not in SLOPES}
    slopes = {j for j in places if mostly(table.cells[j], is_slope, 0.8)}

    def doubt(pair: tuple[int, int]) -> tuple[bool, int, bool]:
        is_hinted = (hints[pair[0]], hints[pair[1]]) in PAIRS
        is_small = pair[0] in slopes and mostly(table.cells[pair[0]], is_slope, 0.999)
        return not is_hinted, abs(pair[0] - pair[1]), is_small and not is_hinted

    pairs = [(b, s) for b, s in permutations(places[:50], 2) if b in bearings and s in slopes]
    doubts = {pair: doubt(pair) for pair in pairs}
    best = sorted((pair for pair in pairs if doubts[pair] == min(doubts.values())), key=min)
    # Of "K1dec, K1inc, K3dec, K3inc", the middle two are no pair: other pairs take both.
    for pair in best.copy():
        if set(pair) <= {j for other in best if set(other) != set(pair) for j in other}:
            best.remove(pair)
    return [guess for pair in best[:_MOST_PAIRS] for guess in conventions(table, *pair)]


def cell_guesses(table: FieldTable, place: int) -> list[Guess]:
    """For a column that may have two angles in each cell."""

    def fits(bearing_first: bool, cell: str) -> bool:
        bearing, slope = split_pair(cell, bearing_first) or ("", "")
        return is_slope(slope) and not read_letters(bearing)

    steps = [step for step in (1, -1) if mostly(table.cells[place], partial(fits, step > 0), 0.8)]
    return [{"/".join(pair[::step]): table.title(place)} for step in steps for pair in _USUAL_PAIRS]


def vector_guesses(table: FieldTable, places: Iterable[int]) -> list[Guess]:
    """Three columns in a row that have unit length, or are headed like "gx", "gy" and "gz"."""
    free, found = set(places), {}
    for own in (range(j, j + 3) for j in sorted(free) if {j + 1, j + 2} <= free):
        lengths = np.hypot.reduce([numbers_in(table.cells[j]).clip(-2, 2) for j in own])
        named = zip("xyz", (table.headings[j].lower() for j in own), strict=True)
        stems = {heading.replace(axis, "x") if axis in heading else axis for axis, heading in named}
        is_named = len(stems) == 1 and stems != {"x"}  # a bare x, y and z may be a place
        if (is_unit := np.mean(abs(lengths - 1) < 0.02) > 0.8) or is_named:
            found[not is_unit, own[0]] = dict(zip("xyz", map(table.title, own), strict=True))
    return [found[rank] for rank in sorted(found)]


def guesses(table: FieldTable) -> list[Guess]:
    """Of vectors, two angles in a cell, two in two columns, and one angle, the first that fits."""
    cells, title = table.cells, table.title
    if vectors := vector_guesses(table, cells):
        return vectors
    found = [guess for j in cells for guess in cell_guesses(table, j)]
    alone = [j for j in cells if may_hold_angles(table, j) and mostly(cells[j], is_bearing)]
    singles = [{meaning: title(j)} for j in alone[:2] for meaning in ("azimuth", "angle")]
    return found or pair_guesses(table, cells) or singles
