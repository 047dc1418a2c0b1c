"""Planes, from a dip and whichever of a strike, a dip direction and compass letters a row has."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from numpyro_watson.io.angles import AngleReader, Angles, along, cos, wrapped
from numpyro_watson.io.guesses import mostly, numbers_in
from numpyro_watson.io.headings import STRIKES
from numpyro_watson.io.messages import TableError, quoted
from numpyro_watson.io.notation import Angle, read_letters
from numpyro_watson.io.roles import may_be

AGREEMENT = 5.0  # degrees, between two columns that give one thing, each perhaps rounded
# Letters further than this from a side of the plane do not name it: they point along the strike.
LETTERS_REACH = 67.5
_JOB = "say to which side each plane dips"


class Reading(NamedTuple):
    x: np.ndarray  # NaN in a row that lacks an angle
    convention: str
    titles: dict[str, str]  # of the columns that gave it, by their meanings
    angles: dict[str, np.ndarray]  # as they were understood
    is_quadrant: bool = False
    has_letters: bool = False


def read_planes(reader: AngleReader) -> Reading:
    places = reader.roles.places
    dip = reader.read("dip")
    rule = next((meaning for meaning in STRIKES if meaning in places), None)
    strike = None if rule is None else reader.read(rule)
    direction = reader.read("dip direction") if "dip direction" in places else None
    lettered = [dip, *filter(None, [direction])]
    if "dip quadrant" in places:
        lettered.append(reader.read("dip quadrant"))
    first = direction or strike
    assert first is not None
    reader.check_degrees(first, dip)
    titles = {"dip direction" if direction else str(rule): first.title, "dip": dip.title}
    if strike and direction:
        reader.note(f"Column {quoted(strike.title)} is a check, and stands in for an empty cell.")

    is_sloping = (dip.degrees > 0) & (dip.degrees < 90)
    # A list of meanings has said what every column is.
    if strike is not None and not isinstance(reader.table.columns, Sequence):
        if direction is None and "dip direction" not in reader.roles.named:
            direction = _unheaded_direction(reader, strike, dip)
        if direction is None and "dip quadrant" not in reader.roles.named:
            lettered += _unheaded_letters(reader, strike, is_sloping, lettered)
    bearing = np.full(len(dip.degrees), np.nan) if direction is None else direction.degrees
    if strike is not None:
        bearing = _side_of_strike(reader, str(rule), strike, bearing, dip, lettered)
    for column in lettered:
        reader.refuse(
            is_sloping & (cos(column.towards - bearing) < cos(LETTERS_REACH)),
            lambda i, title=column.title: (  # type: ignore[misc]
                f"the letters in column {quoted(title)} point away from the dip direction, "
                f"{bearing[i] % 360:g}"
            ),
        )
    bearing = np.where(np.isnan(bearing) & (dip.degrees == 0), 0, bearing)  # level, with no strike
    convention, turn = "dip direction", 0
    if first is strike:
        convention, turn = (rule, 90) if rule == "left-hand strike" else ("strike", -90)
    return Reading(
        along(bearing + 180, 90 - dip.degrees),
        convention,
        titles,
        {convention: wrapped(bearing + turn), "dip": dip.degrees},
        bool(first.is_quadrant.any()),
        any(np.isfinite(column.towards).any() for column in lettered),
    )


def _side_of_strike(
    reader: AngleReader,
    rule: str,
    strike: Angles,
    direction: np.ndarray,
    dip: Angles,
    lettered: list[Angles],
) -> np.ndarray:
    """Each dip direction: as given, or on the side that letters name, or else by the rule."""
    hand = "left" if rule == "left-hand strike" else "right"
    by_rule = strike.degrees + (-90 if hand == "left" else 90)
    is_sloping = (dip.degrees > 0) & (dip.degrees < 90) & ~np.isnan(by_rule)
    reader.refuse(
        (dip.degrees > 0) & (abs(cos(direction - by_rule)) < cos(AGREEMENT) - 1e-12),
        lambda i: (
            f"the dip direction, {direction[i]:g}, is not at right angles to the strike, "
            f"{strike.degrees[i]:g}; correct one, or read only the other, as with "
            f"{reader.table.answers({'dip direction': None}, {rule: None})}"
        ),
    )
    side = cos(direction - by_rule)
    for column in lettered:
        told = cos(column.towards - by_rule)
        reader.refuse(
            is_sloping & (abs(told) < cos(LETTERS_REACH)),
            lambda i, title=column.title: (  # type: ignore[misc]
                f"the letters in column {quoted(title)} point along the strike, "
                f"{strike.degrees[i]:g}, so the plane may dip to either side"
            ),
        )
        side = np.where(np.isnan(side), told, side)

    overruled, unsaid = is_sloping & (side < 0), is_sloping & np.isnan(side)
    by_either_rule = reader.table.answers(*({name: strike.title} for name in STRIKES[1:]))
    if rule == "strike" and unsaid.any() and (line := reader.stating(r"left.?hand|\bLHR\b")):
        raise TableError(f"line {line} speaks of the left-hand rule; pass {by_either_rule}")
    # Quadrant bearings that all start from the north cannot be following a rule.
    is_northern = strike.is_quadrant.any() and not (cos(strike.degrees) < 0).any()
    if rule == "strike" and (overruled.any() or is_northern):
        reader.refuse(
            unsaid,
            lambda i: (
                "nothing says to which side the plane dips, and the strikes "
                f"{'break' if overruled.any() else 'may not follow'} the right-hand rule; add the "
                f"dip's compass letters, or pass {by_either_rule}"
            ),
        )
    reader.note(f"The side to which the plane dips overrules the {hand}-hand rule", overruled)
    if unsaid.any():
        reader.note(
            f"Where nothing else gives the side of the dip, strikes follow the {hand}-hand rule."
        )
    return np.where(np.isnan(direction), by_rule + 180 * (side < 0), direction)


def _unheaded_direction(reader: AngleReader, strike: Angles, dip: Angles) -> Angles | None:
    """A column that lies across the strikes may be the dip direction, or the pole's trend."""
    table, candidates = reader.table, []
    for place in (j for j in table.cells if j not in reader.used):
        values = numbers_in(table.cells[place]).clip(-1e3, 1e3)
        side = cos(values - strike.degrees - 90)[dip.degrees > 0]
        if 2 * np.sum(abs(side) > cos(AGREEMENT)) <= max(np.isfinite(side).sum(), 2):
            continue
        title = table.title(place)
        if place == reader.roles.places.get("azimuth"):
            reader.note(f"Column {quoted(title)} lies across the strike, as the dip direction.")
            return reader.read("azimuth")
        if (side < 0).any() and place not in reader.roles.places.values():
            candidates.append(title)
    if candidates:
        raise may_be(table, "dip direction", candidates, _JOB)
    return None


def _unheaded_letters(
    reader: AngleReader, strike: Angles, is_sloping: np.ndarray, lettered: list[Angles]
) -> list[Angles]:
    """Compass letters under an unknown heading may be the dip's, or a wall's or a slip's."""
    if any(np.isfinite(column.towards).any() for column in lettered):
        return []
    table, candidates = reader.table, []
    for place in (
        j for j in table.cells if j not in reader.used and mostly(table.cells[j], read_letters)
    ):
        if not table.headings[place] and place == reader.roles.places["dip"] + 1:
            reader.note(f"The letters in column {place + 1} are read as the dip's.")
            return [reader.read("dip quadrant", place)]
        cells = table.cells[place]
        towards = cells.map({c: (read_letters(c) or Angle()).towards for c in cells.unique()})
        side = cos(towards.to_numpy(float) - strike.degrees - 90)[is_sloping]
        if 10 * np.sum(abs(side) < cos(LETTERS_REACH)) <= len(side) and (side < 0).any():
            candidates.append(table.title(place))
    if candidates:
        raise may_be(table, "dip quadrant", candidates, _JOB)
    return []
