"""Planes, from a dip and whichever of a strike, a dip direction and compass letters a row has."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from numpyro_watson.io.angles import AngleReader, Angles, along, cos, wrapped
from numpyro_watson.io.guesses import mostly, numbers_in
from numpyro_watson.io.headings import STRIKES
from numpyro_watson.io.messages import TableError, listed, quoted
from numpyro_watson.io.notation import Angle, read_letters

AGREEMENT = 5.0  # degrees, between two columns that give one thing, each perhaps rounded
# Letters further than this from a side of the plane do not name it: they point along the strike.
LETTERS_REACH = 67.5


class Reading(NamedTuple):
    x: np.ndarray  # NaN in a row that lacks an angle
    titles: dict[str, str]  # of the columns that gave it, by their meanings
    angles: dict[str, np.ndarray]  # as they were understood, and the first names the convention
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
    if strike and not direction and not isinstance(reader.table.columns, Sequence):
        has_letters = any(np.isfinite(column.towards).any() for column in lettered)
        direction = _unheaded(reader, "dip direction", strike, dip)
        if not (direction or has_letters):
            lettered += filter(None, [_unheaded(reader, "dip quadrant", strike, dip)])
    bearing = np.full(len(dip.degrees), np.nan) if direction is None else direction.degrees
    if strike is not None:
        bearing = _side_of_strike(reader, str(rule), strike, bearing, dip, lettered)
    for column in lettered:
        is_away = is_sloping & (cos(column.towards - bearing) < cos(LETTERS_REACH))
        reader.refuse(is_away, f"{_letters_in(column)} point away from the dip direction")
    bearing = np.where(np.isnan(bearing) & (dip.degrees == 0), 0, bearing)  # level, with no strike
    convention, turn = "dip direction", 0
    if first is strike:
        convention, turn = (rule, 90) if rule == "left-hand strike" else ("strike", -90)
    angles = {convention: wrapped(bearing + turn), "dip": dip.degrees}
    has_letters = any(np.isfinite(column.towards).any() for column in lettered)
    poles = along(bearing + 180, 90 - dip.degrees)
    return Reading(poles, titles, angles, first.is_quadrant, has_letters)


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
    side = cos(direction - by_rule)
    only_one = reader.table.answers({"dip direction": None}, {rule: None})
    reader.refuse(
        (dip.degrees > 0) & (abs(side) < cos(AGREEMENT) - 1e-12),
        f"is not at right angles to the dip direction; correct it, or drop one with {only_one}",
        reader.roles.places[rule],
    )
    for column in lettered:
        told = cos(column.towards - by_rule)
        cause = f"{_letters_in(column)} point along the strike, so the plane may dip to either side"
        reader.refuse(is_sloping & (abs(told) < cos(LETTERS_REACH)), cause)
        side = np.where(np.isnan(side), told, side)

    overruled, unsaid = is_sloping & (side < 0), is_sloping & np.isnan(side)
    by_either_rule = reader.table.answers(*({name: strike.title} for name in STRIKES[1:]))
    if rule == "strike" and unsaid.any() and (line := reader.stating(r"left.?hand|\bLHR\b")):
        raise TableError(f"line {line} speaks of the left-hand rule; pass {by_either_rule}")
    # Quadrant bearings that all start from the north cannot be following a rule.
    is_northern = strike.is_quadrant and not (cos(strike.degrees) < 0).any()
    if rule == "strike" and (overruled.any() or is_northern):
        reader.refuse(
            unsaid,
            "nothing says to which side the plane dips, and the strikes may not follow the "
            f"right-hand rule; add the dip's compass letters, or pass {by_either_rule}",
        )
    reader.note(f"The side to which the plane dips overrules the {hand}-hand rule", overruled)
    if unsaid.any():
        reader.note(
            f"Where nothing else gives the side of the dip, strikes follow the {hand}-hand rule."
        )
    return np.where(np.isnan(direction), by_rule + 180 * (side < 0), direction)


def _letters_in(column: Angles) -> str:
    return f"the letters in column {quoted(column.title)}"


def _unheaded(reader: AngleReader, meaning: str, strike: Angles, dip: Angles) -> Angles | None:
    """Return a column with another heading that has this meaning, or ask if one may have it.

    Bearings or letters that lie across the strikes may say to which side each plane dips. But they
    may also be a pole's, a wall's or a slip's, so their place or their heading has to confirm it.
    """
    table, places, candidates = reader.table, reader.roles.places, []
    for j in (j for j in table.cells if j not in reader.used and meaning not in reader.roles.named):
        if meaning == "dip direction":
            side = cos(numbers_in(table.cells[j]).clip(-1e3, 1e3) - strike.degrees - 90)
            side = side[(dip.degrees > 0) & np.isfinite(side)]
            fits = 2 * np.sum(abs(side) > cos(AGREEMENT)) > max(len(side), 2)
            is_sure, is_free = fits and j == places.get("azimuth"), j not in places.values()
        elif is_free := mostly(table.cells[j], read_letters):
            towards = np.array([(read_letters(c) or Angle()).towards for c in table.cells[j]])
            side = cos(towards - strike.degrees - 90)[(dip.degrees > 0) & (dip.degrees < 90)]
            fits = 10 * np.sum(abs(side) < cos(LETTERS_REACH)) <= len(side)
            is_sure = not table.headings[j] and j == places["dip"] + 1
        else:
            continue
        if is_sure:
            reader.note(f"{quoted(table.title(j))} is read as the {meaning}.")
            return reader.read("azimuth" if meaning == "dip direction" else meaning, j)
        candidates += [table.title(j)] * bool(is_free and fits and (side < 0).any())
    if candidates:
        doubt = f"column {listed(candidates)} may say to which side each plane dips"
        raise table.ask(doubt, *({meaning: title} for title in [*candidates, None]))
    return None
