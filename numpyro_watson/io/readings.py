"""Planes, lines, vectors, single angles and weights, and the check that several readings agree."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from numpyro_watson.io.angles import AngleReader, Angles, along, cos, wrapped
from numpyro_watson.io.annotations import missing_codes_in
from numpyro_watson.io.cells import Angle, Numbers, read_letters
from numpyro_watson.io.guesses import mostly, numbers_in
from numpyro_watson.io.headings import STRIKES, WEIGHTS
from numpyro_watson.io.messages import TableError, listed, quoted

_AGREEMENT = 5.0  # degrees, between two columns that give one thing, each perhaps rounded
# Letters further than this from a side of the plane do not name it: they point along the strike.
_LETTERS_REACH = 67.5
_UNIT_LENGTH = 0.02  # how far from one a vector may be, when it is saved to two decimals
_MAP_DISTANCE = 1000  # beyond which vectors that all point one way are taken for places


class Reading(NamedTuple):
    x: np.ndarray  # NaN in a row that lacks an angle
    titles: dict[str, str]  # of the columns that gave it, by their meanings
    angles: dict[str, np.ndarray]  # as they were understood, and the first names the convention
    is_quadrant: bool = False
    has_letters: bool = False


def _read_planes(reader: AngleReader) -> Reading:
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
        is_away = is_sloping & (cos(column.towards - bearing) < cos(_LETTERS_REACH))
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
        (dip.degrees > 0) & (abs(side) < cos(_AGREEMENT) - 1e-12),
        f"is not at right angles to the dip direction; correct it, or drop one with {only_one}",
        reader.roles.places[rule],
    )
    for column in lettered:
        told = cos(column.towards - by_rule)
        cause = f"{_letters_in(column)} point along the strike, so the plane may dip to either side"
        reader.refuse(is_sloping & (abs(told) < cos(_LETTERS_REACH)), cause)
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
            fits = 2 * np.sum(abs(side) > cos(_AGREEMENT)) > max(len(side), 2)
            is_sure, is_free = fits and j == places.get("azimuth"), j not in places.values()
        elif is_free := mostly(table.cells[j], read_letters):
            towards = np.array([(read_letters(c) or Angle()).towards for c in table.cells[j]])
            side = cos(towards - strike.degrees - 90)[(dip.degrees > 0) & (dip.degrees < 90)]
            fits = 10 * np.sum(abs(side) < cos(_LETTERS_REACH)) <= len(side)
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


def read_axes(reader: AngleReader) -> Reading:
    """The first orientation that the table gives, once any others are seen to agree with it."""
    forms = reader.roles.forms
    if len(forms[0]) == 1:
        return _read_angle(reader, forms[0][0])
    readings = [_read_planes(reader)] if forms[0][1] == "dip" else []
    readings += [_read_lines(reader, *f) for f in forms if len(f) == 2 and f[1] != "dip"]
    for form in (form for form in forms if len(form) == 3):
        if not readings or _are_unit_vectors(reader, form):  # otherwise they are places
            readings.append(_read_vectors(reader, form))
    first, *others = readings
    for other in others:
        differs = _differ(first.x, other.x) | np.isnan(first.x).any(1) & ~np.isnan(other.x).any(1)
        if "dip" in first.titles and "plunge" in other.titles and differs.any():
            level = first.x[:, :2] * first.x[:, 2:]  # the line of steepest descent may be given
            steepest = np.column_stack([level, first.x[:, 2] ** 2 - 1])
            differs &= _differ(steepest, other.x).any() or np.isnan(first.x).any()
        if differs.any():
            own, its = (listed(reading.titles.values()) for reading in (first, other))
            doubt = f"line {reader.lines[differs.argmax()]}: {own} and {its} give different axes"
            raise reader.table.ask(doubt, _choice(first), _choice(other))
        reader.note(f"Columns {listed(other.titles.values())} agree with those read.")
    return first


def _differ(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    lengths = np.linalg.norm(a, axis=1) * np.linalg.norm(b, axis=1)
    return abs(np.sum(a * b, axis=1)) < cos(_AGREEMENT) * lengths


def _choice(reading: Reading) -> dict[str, str]:
    titles = set(reading.titles.values())
    return {"/".join(reading.titles): titles.pop()} if len(titles) == 1 else reading.titles


def _read_angle(reader: AngleReader, meaning: str) -> Reading:
    angle = reader.read(meaning)
    reader.check_degrees(angle)
    is_azimuth = meaning != "angle" or angle.is_quadrant
    x = along(angle.degrees if is_azimuth else 90 - angle.degrees, 0 * angle.degrees)[:, :2]
    angles = {"azimuth" if is_azimuth else "angle": angle.degrees}
    return Reading(x, {meaning: angle.title}, angles, angle.is_quadrant)


def _read_lines(reader: AngleReader, bearing_name: str, slope_name: str) -> Reading:
    trend, plunge = reader.read(bearing_name), reader.read(slope_name)
    reader.check_degrees(trend, plunge)
    lettered = plunge
    if "dip quadrant" in reader.roles.places and "dip" not in reader.roles.places:
        lettered = reader.read("dip quadrant")
    side = cos(np.where(np.isnan(plunge.towards), lettered.towards, plunge.towards) - trend.degrees)
    is_across = (abs(side) < cos(_LETTERS_REACH)) & (plunge.degrees % 90 != 0)
    cause = f"the letters in column {quoted(lettered.title)} name neither end of the line"
    reader.refuse(is_across | np.isfinite(side) & (plunge.degrees < 0), cause)
    reader.note("The plunge's letters name the other end of the trend", side < 0)
    reader.note(f"A negative {slope_name} points upwards", plunge.degrees < 0)
    bearing = np.where(np.isnan(trend.degrees) & (abs(plunge.degrees) == 90), 0, trend.degrees)
    titles = {bearing_name: trend.title, slope_name: plunge.title}
    angles = {bearing_name: wrapped(bearing + 180 * (side < 0)), slope_name: plunge.degrees}
    return Reading(along(*angles.values()), titles, angles, trend.is_quadrant)


def _values(reader: AngleReader, meaning: str) -> np.ndarray:
    place = reader.roles.places[meaning]
    values = reader.numbers.convert(reader.table.cells[place].tolist(), reader.lines.tolist())[:, 0]
    reader.refuse(np.isinf(values), "is not a finite number", place)
    reader.used.add(place)
    return values


def _are_unit_vectors(reader: AngleReader, form: tuple[str, ...]) -> bool:
    cells = reader.table.cells[[reader.roles.places[meaning] for meaning in form]].to_numpy()
    parts = Numbers("", None).convert(cells.ravel().tolist(), reader.lines.tolist())
    lengths = np.hypot.reduce(parts.clip(-2, 2), axis=1)
    return 2 * np.sum(abs(lengths - 1) < _UNIT_LENGTH) > np.sum(~np.isnan(lengths))


def _read_vectors(reader: AngleReader, form: tuple[str, ...]) -> Reading:
    x = np.stack([_values(reader, meaning) for meaning in form], axis=1)
    titles = {meaning: reader.table.title(reader.roles.places[meaning]) for meaning in form}
    has_code = np.isin(x, missing_codes_in(x)).any(axis=1)
    reader.refuse(has_code, "the vector has a code for a missing value")
    if form[2] == "down":
        x = x[:, [1, 0, 2]] * [1, 1, -1]
    elif form[2] == "z":
        reader.note("x is taken as east, y as north, and z as up.")
    largest = abs(x).max(axis=1, keepdims=True)
    reader.refuse(largest[:, 0] == 0, "the vector is zero, and has no direction")
    x = x / largest
    x /= np.linalg.norm(x, axis=1, keepdims=True)
    if not _are_unit_vectors(reader, form):
        whole = x[~np.isnan(largest[:, 0])]
        is_far = (largest > _MAP_DISTANCE).any() and (whole @ whole[0] > cos(1.0)).all()
        if is_far and not set(form) <= reader.roles.named:
            raise reader.table.ask(f"{listed(titles.values())} look like places on a map", titles)
        reader.note("The vectors are scaled to unit length.")
    return Reading(x, titles, dict(zip("xyz", x.T, strict=True)))


def read_weights(reader: AngleReader, is_whole: np.ndarray) -> tuple[np.ndarray | None, bool]:
    """The product of the counts and the weights, and whether it counts readings."""
    present = [meaning for meaning in WEIGHTS if meaning in reader.roles.places]
    weight = np.ones(is_whole.sum())
    for meaning in present:
        values, place = _values(reader, meaning), reader.roles.places[meaning]
        advice = (
            f"give one of zero or more, or read none with {reader.table.answers({meaning: None})}"
        )
        is_valid = (values >= 0) & (values < 1e100)
        reader.refuse(is_whole & ~is_valid, f"is no {meaning}; {advice}", place)
        reader.note(f"Column {quoted(reader.table.title(place))} gives each row's {meaning}.")
        weight *= values[is_whole]
    if not weight.any():
        raise TableError(f"every row has a {' or '.join(present)} of zero")
    return weight if present else None, present == ["count"] and not (weight % 1).any()
