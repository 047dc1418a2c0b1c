"""Lines, vectors, single angles and weights, and the check that several readings agree."""

import numpy as np

from numpyro_watson.io.angles import AngleReader, along, cos, wrapped
from numpyro_watson.io.annotations import missing_codes_in
from numpyro_watson.io.cells import Numbers
from numpyro_watson.io.headings import WEIGHTS
from numpyro_watson.io.messages import TableError, listed, quoted
from numpyro_watson.io.planes import AGREEMENT, LETTERS_REACH, Reading, read_planes

_UNIT_LENGTH = 0.02  # how far from one a vector may be, when it is saved to two decimals
_MAP_DISTANCE = 1000  # beyond which vectors that all point one way are taken for places


def read_axes(reader: AngleReader) -> Reading:
    """The first orientation that the table gives, once any others are seen to agree with it."""
    forms = reader.roles.forms
    if len(forms[0]) == 1:
        return _read_angle(reader, forms[0][0])
    readings = [read_planes(reader)] if forms[0][1] == "dip" else []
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
    return abs(np.sum(a * b, axis=1)) < cos(AGREEMENT) * lengths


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
    is_across = (abs(side) < cos(LETTERS_REACH)) & (plunge.degrees % 90 != 0)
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
