"""Planes, from a dip and whichever of a strike, a dip direction and compass letters a row has."""

from typing import NamedTuple

import numpy as np

from numpyro_watson.io.angles import AngleReader, Angles, along, cos, wrapped
from numpyro_watson.io.cells import is_number
from numpyro_watson.io.headings import STRIKES
from numpyro_watson.io.messages import TableError, option, quoted
from numpyro_watson.io.roles import is_letters

AGREEMENT = 5.0  # degrees, between two columns that give one thing, each perhaps rounded
# Letters further than this from a side of the plane do not name it: they point along the strike.
_LETTERS_REACH = 67.5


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
    if strike is not None and direction is None:
        direction = _unheaded_direction(reader, strike, dip)
    if strike is not None and direction is None and "dip quadrant" not in reader.roles.named:
        lettered += _unheaded_letters(reader, strike, is_sloping, lettered)
    bearing = np.full(len(dip.degrees), np.nan) if direction is None else direction.degrees
    if strike is not None:
        bearing = _side_of_strike(reader, str(rule), strike, bearing, dip, lettered)
    for column in lettered:
        reader.refuse(
            is_sloping & (cos(column.towards - bearing) < cos(_LETTERS_REACH)),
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
            f"{option(columns={'dip direction': None})}"
        ),
    )
    side = cos(direction - by_rule)
    for column in lettered:
        told = cos(column.towards - by_rule)
        reader.refuse(
            is_sloping & (abs(told) < cos(_LETTERS_REACH)),
            lambda i, title=column.title: (  # type: ignore[misc]
                f"the letters in column {quoted(title)} point along the strike, "
                f"{strike.degrees[i]:g}, so the plane may dip to either side"
            ),
        )
        side = np.where(np.isnan(side), told, side)

    overruled, unsaid = is_sloping & (side < 0), is_sloping & np.isnan(side)
    # Quadrant bearings that all start from the north cannot be following a rule.
    is_northern = strike.is_quadrant.any() and not (cos(strike.degrees) < 0).any()
    if rule == "strike" and (overruled.any() or is_northern):
        reader.refuse(
            unsaid,
            lambda i: (
                "nothing says to which side the plane dips, and the strikes "
                f"{'break' if overruled.any() else 'may not follow'} the right-hand rule; add the "
                "dip's compass letters, or pass "
                f"{option(columns={'right-hand strike': strike.title})}"
            ),
        )
    reader.note(f"The side to which the plane dips overrules the {hand}-hand rule", overruled)
    if unsaid.any():
        reader.note(
            f"Where nothing else gives the side of the dip, strikes follow the {hand}-hand rule."
        )
    return np.where(np.isnan(direction), by_rule + 180 * (side < 0), direction)


def _unheaded_direction(reader: AngleReader, strike: Angles, dip: Angles) -> Angles | None:
    """A column such as "azimuth" is the dip direction if it lies across every strike."""
    place = reader.roles.places.get("azimuth")
    if place is None or not all(is_number(c) or not c for c in reader.table.cells[place].unique()):
        return None
    try:
        azimuth = reader.read("azimuth")
    except TableError:
        return None
    across = abs(cos(azimuth.degrees - strike.degrees - 90))[dip.degrees > 0]
    if np.isnan(across).all() or 2 * np.sum(across < cos(AGREEMENT)) >= np.isfinite(across).sum():
        reader.used.discard(place)
        return None
    reader.note(f"Column {quoted(azimuth.title)} lies across the strike, and is the dip direction.")
    return azimuth


def _unheaded_letters(
    reader: AngleReader, strike: Angles, is_sloping: np.ndarray, lettered: list[Angles]
) -> list[Angles]:
    """Compass letters under an unknown heading may be the dip's, or a wall's or a slip's."""
    if any(np.isfinite(column.towards).any() for column in lettered):
        return []
    table = reader.table
    for place in table.cells:
        if place not in reader.used and is_letters(table.cells[place]):
            letters = reader.read("dip quadrant", place)
            if not table.headings[place] and place == reader.roles.places["dip"] + 1:
                reader.note(f"The letters in column {place + 1} are read as the dip's.")
                return [letters]
            reader.used.discard(place)
            side = cos(letters.towards - strike.degrees - 90)[is_sloping]
            is_across = 10 * np.sum(abs(side) < cos(_LETTERS_REACH)) <= len(side)
            if is_across and (side < 0).any():
                raise TableError(
                    f"column {quoted(letters.title)} may say to which side each plane dips; pass "
                    f"{option(columns={'dip quadrant': letters.title})} if it does, or "
                    f"{option(columns={'dip quadrant': None})}"
                )
    return []
