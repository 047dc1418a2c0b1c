"""Reads a field table of planes, lines, vectors or angles in the plane."""

import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from numpyro_watson.io.angles import AngleReader, along, cos, wrapped
from numpyro_watson.io.cells import Numbers
from numpyro_watson.io.field_table import read_field_table
from numpyro_watson.io.files import PathOrFile
from numpyro_watson.io.headings import WEIGHTS
from numpyro_watson.io.messages import TableError, listed, option, quoted
from numpyro_watson.io.planes import AGREEMENT, LETTERS_REACH, Reading, read_planes
from numpyro_watson.io.roles import check_columns, find_roles, is_filled
from numpyro_watson.io.rows import open_rows
from numpyro_watson.unpacking import Unpacks

_UNIT_LENGTH = 0.02  # how far from one a vector may be, when it is saved to two decimals
_MAP_DISTANCE = 1000  # beyond which vectors that all point one way are taken for places
_KINDS = {
    "dip direction": "planes, by dip direction and dip",
    "strike": "planes, by strike and dip",
    "left-hand strike": "planes, by left-hand strike and dip",
    "trend": "lines, by trend and plunge",
    "declination": "lines, by declination and inclination",
    "vector": "vectors",
    "azimuth": "lines in the plane, clockwise from north",
    "angle": "lines in the plane, anticlockwise from the x axis",
}


@dataclasses.dataclass(frozen=True, eq=False)
class Orientations(Unpacks):
    """The result of :func:`read_orientations`. It unpacks and indexes as its first four fields.

    Attributes:
        x: unit vectors ``(n, 3)`` in float64: east, north and up. A plane is given by its downward
            pole. One angle in the plane gives ``(n, 2)``.
        sample_weight: the counts or weights ``(n,)``, or None if the file has none.
        table: the file's own columns for those n rows, as text, indexed by line.
        notes: a sentence for each thing that was assumed or left out.
        left_out: the same as `table`, for the rows that lack an angle.
        convention: how the file gives an orientation: ``"dip direction"``, ``"strike"``,
            ``"left-hand strike"``, ``"trend"``, ``"declination"``, ``"vector"``, ``"azimuth"`` or
            ``"angle"``.
        angles: the n rows in that convention, as numbers in degrees. A strike follows its rule.
        has_quadrant_bearings: whether its bearings are written as N38E is.
        has_dip_letters: whether compass letters say which way its planes dip.
        has_counts: whether `sample_weight` counts readings. Otherwise its scale means nothing.

    >>> from io import StringIO
    >>> found = read_orientations(StringIO("trend,plunge,count\\n90,0,3\\n0,90,1"))
    >>> found.convention, found.sample_weight, found.has_counts
    ('trend', array([3., 1.]), True)
    """

    x: np.ndarray
    sample_weight: np.ndarray | None
    table: pd.DataFrame = dataclasses.field(repr=False)
    notes: list[str]
    left_out: pd.DataFrame = dataclasses.field(repr=False)
    convention: str
    angles: pd.DataFrame = dataclasses.field(repr=False)
    has_quadrant_bearings: bool
    has_dip_letters: bool
    has_counts: bool

    def __iter__(self) -> Iterator[Any]:
        return iter((self.x, self.sample_weight, self.table, self.notes))


def read_orientations(
    path: PathOrFile,
    *,
    columns: Sequence[str | None] | Mapping[str, str | None] | None = None,
    unit: str | None = None,
    decimal: str | None = None,
    separator: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> Orientations:
    """Read planes, lines, vectors or single angles, in the notations of a field book.

    The headings say what the columns are. Columns that give one thing twice are checked against
    each other, and a row that lacks an angle is left out and named in the notes.

    Args:
        path: as for :func:`read_matrix`, but with at most 20 million cells.
        columns: what each column is, in order, as ``("dip", "dip direction")``, with None for one
            that is not to be read. Or a dict from such meanings to headings, with None for a
            meaning that no column has. The meanings are "strike", "right-hand strike", "left-hand
            strike", "dip direction", "dip", "dip quadrant", "trend", "plunge", "declination",
            "inclination", "x", "y", "z", "east", "north", "up", "down", "azimuth", "angle", "count"
            and "weight", or two angles that share a cell, as in "strike/dip".
        unit: ``"degrees"``, ``"radians"`` or ``"gons"``, whatever the file says.
        decimal, separator, encoding, sheet: as for :func:`read_matrix`.

    Returns:
        An :class:`Orientations`.

    Raises:
        ValueError: if the file is faulty, or has two readings and no option settles them.

    >>> from io import StringIO
    >>> x, sample_weight, table, notes = read_orientations(StringIO("strike;dip\\nN90E;30 N"))
    >>> x.round(2) + 0
    array([[ 0.  , -0.5 , -0.87]])
    """
    check_columns(columns)
    notes: list[str] = []
    with open_rows(path, notes, encoding, separator, sheet) as rows:
        table = read_field_table(rows, columns, notes)
    reader = AngleReader(table, find_roles(table, columns), unit, notes)
    numbers = Numbers(table.separator, decimal)
    reading = _read(reader, numbers)
    is_whole = ~np.isnan(reading.x).any(axis=1)
    if not is_whole.any():
        raise TableError(f"no row has a value in each of {listed(reading.titles.values())}")
    reader.note("Left out, for lack of an angle", ~is_whole)
    weight, has_counts = _weights(reader, numbers, is_whole)
    numbers.finish(notes)

    titles = dict.fromkeys(reading.titles.values())
    notes.insert(0, f"Read as {_KINDS[reading.convention]}: {listed(titles)}.")
    if unused := [j for j in table.cells if j not in reader.used and is_filled(table.cells[j])]:
        notes.append(f"Columns not used: {listed(map(table.title, unused))}.")
    own = table.cells.set_axis(table.headings, axis=1)
    return Orientations(
        x=reading.x[is_whole],
        sample_weight=weight,
        table=own[is_whole],
        notes=notes,
        left_out=own[~is_whole],
        convention=reading.convention,
        angles=pd.DataFrame(reading.angles, own.index)[is_whole],
        has_quadrant_bearings=reading.is_quadrant,
        has_dip_letters=reading.has_letters,
        has_counts=has_counts,
    )


def _read(reader: AngleReader, numbers: Numbers) -> Reading:
    """The first orientation that the table gives, once any others are seen to agree with it."""
    forms = reader.roles.forms
    if len(forms[0]) == 1:
        return _read_angle(reader, forms[0][0])
    readings = [read_planes(reader)] if forms[0][1] == "dip" else []
    readings += [
        _read_lines(reader, *form) for form in forms if len(form) == 2 and form[1] != "dip"
    ]
    for form in (form for form in forms if len(form) == 3):
        if not readings or _are_unit_vectors(reader, form):  # otherwise they are places
            readings.append(_read_vectors(reader, form, numbers))
    first, *others = readings
    for other in others:
        differs = _differ(first.x, other.x) | np.isnan(first.x).any(1) & ~np.isnan(other.x).any(1)
        if "dip" in first.titles and "plunge" in other.titles and differs.any():
            level = first.x[:, :2] * first.x[:, 2:]  # the line of steepest descent may be given
            steepest = np.column_stack([level, first.x[:, 2] ** 2 - 1])
            differs &= _differ(steepest, other.x).any() or np.isnan(first.x).any()
        if differs.any():
            choices = [_choice(reading) for reading in (first, other)]
            raise TableError(
                f"line {reader.lines[differs.argmax()]}: {listed(first.titles.values())} and "
                f"{listed(other.titles.values())} give different orientations; choose with "
                f"{option(columns=choices[0])} or {option(columns=choices[1])}",
                usual={"columns": choices[0]},
            )
        reader.note(f"Columns {listed(other.titles.values())} agree with those read.")
    return first


def _differ(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    lengths = np.linalg.norm(a, axis=1) * np.linalg.norm(b, axis=1)
    return abs(np.sum(a * b, axis=1)) < cos(AGREEMENT) * lengths


def _choice(reading: Reading) -> dict[str, str]:
    if len(titles := set(reading.titles.values())) == 1:
        return {"/".join(reading.titles): titles.pop()}
    return reading.titles


def _read_angle(reader: AngleReader, meaning: str) -> Reading:
    angle = reader.read(meaning)
    reader.check_degrees(angle)
    is_azimuth = meaning != "angle" or angle.is_quadrant.any()
    x = along(angle.degrees if is_azimuth else 90 - angle.degrees, 0 * angle.degrees)[:, :2]
    convention = "azimuth" if is_azimuth else "angle"
    titles, angles = {meaning: angle.title}, {convention: angle.degrees}
    return Reading(x, convention, titles, angles, bool(angle.is_quadrant.any()))


def _read_lines(reader: AngleReader, bearing_name: str, slope_name: str) -> Reading:
    trend, plunge = reader.read(bearing_name), reader.read(slope_name)
    reader.check_degrees(trend, plunge)
    lettered = plunge
    if "dip quadrant" in reader.roles.places and "dip" not in reader.roles.places:
        lettered = reader.read("dip quadrant")
    side = cos(np.where(np.isnan(plunge.towards), lettered.towards, plunge.towards) - trend.degrees)
    reader.refuse(
        (abs(side) < cos(LETTERS_REACH)) & (plunge.degrees % 90 != 0)
        | (side < 2) & (plunge.degrees < 0),
        lambda i: f"the letters in column {quoted(lettered.title)} name neither end of the line",
    )
    reader.note("The plunge's letters name the other end of the trend", side < 0)
    reader.note(f"A negative {slope_name} points upwards", plunge.degrees < 0)
    bearing = np.where(np.isnan(trend.degrees) & (abs(plunge.degrees) == 90), 0, trend.degrees)
    titles = {bearing_name: trend.title, slope_name: plunge.title}
    angles = {bearing_name: wrapped(bearing + 180 * (side < 0)), slope_name: plunge.degrees}
    return Reading(
        along(*angles.values()), bearing_name, titles, angles, bool(trend.is_quadrant.any())
    )


def _values(reader: AngleReader, meaning: str, numbers: Numbers) -> np.ndarray:
    place = reader.roles.places[meaning]
    values = numbers.convert(reader.table.cells[place].tolist(), reader.lines.tolist())[:, 0]
    reader.refuse(np.isinf(values), lambda i: f"{reader.cell(i, place)} is not a finite number")
    reader.used.add(place)
    return values


def _are_unit_vectors(reader: AngleReader, form: tuple[str, ...]) -> bool:
    cells = reader.table.cells[[reader.roles.places[meaning] for meaning in form]].to_numpy()
    parts = Numbers("", None).convert(cells.ravel().tolist(), reader.lines.tolist())
    lengths = np.hypot.reduce(parts.clip(-2, 2), axis=1)
    return 2 * np.sum(abs(lengths - 1) < _UNIT_LENGTH) > np.sum(~np.isnan(lengths))


def _read_vectors(reader: AngleReader, form: tuple[str, ...], numbers: Numbers) -> Reading:
    x = np.stack([_values(reader, meaning, numbers) for meaning in form], axis=1)
    titles = {meaning: reader.table.title(reader.roles.places[meaning]) for meaning in form}
    if form[2] == "down":
        x = x[:, [1, 0, 2]] * [1, 1, -1]
    elif form[2] == "z":
        reader.note("x is taken as east, y as north, and z as up.")
    largest = abs(x).max(axis=1, keepdims=True)
    reader.refuse(largest[:, 0] == 0, lambda i: "the vector is zero, and has no direction")
    x = x / largest
    x /= np.linalg.norm(x, axis=1, keepdims=True)
    if not _are_unit_vectors(reader, form):
        whole = x[~np.isnan(largest[:, 0])]
        is_far = (largest > _MAP_DISTANCE).any() and (whole @ whole[0] > cos(1.0)).all()
        if is_far and not set(form) <= reader.roles.named:
            raise TableError(
                f"{listed(titles.values())} look like places on a map; if they are directions, "
                f"pass {option(columns=titles)}"
            )
        reader.note("The vectors are scaled to unit length.")
    return Reading(x, "vector", titles, dict(zip("xyz", x.T, strict=True)))


def _weights(
    reader: AngleReader, numbers: Numbers, is_whole: np.ndarray
) -> tuple[np.ndarray | None, bool]:
    """The product of the counts and the weights, and whether it counts readings."""
    present = [meaning for meaning in WEIGHTS if meaning in reader.roles.places]
    weight = np.ones(is_whole.sum())
    for meaning in present:
        values, place = _values(reader, meaning, numbers), reader.roles.places[meaning]
        reader.refuse(
            is_whole & ~((values >= 0) & (values < 1e100)),
            lambda i, meaning=meaning, place=place: (  # type: ignore[misc]
                f"{reader.cell(i, place)} is no {meaning}; give one of zero or more, or read the "
                f"file without them, with {option(columns={meaning: None})}"
            ),
        )
        reader.note(f"Column {quoted(reader.table.title(place))} gives each row's {meaning}.")
        weight *= values[is_whole]
    if not weight.any():
        raise TableError(f"every row has a {' or '.join(present)} of zero")
    return weight if present else None, present == ["count"] and not (weight % 1).any()
