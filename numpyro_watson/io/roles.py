"""Decides which columns of a field table give the orientations, or offers the readings that fit."""

import re
from collections.abc import Mapping, Sequence
from itertools import chain
from typing import NamedTuple

import numpy as np

from numpyro_watson.io import guesses, headings
from numpyro_watson.io.cells import MISSING, read_letters
from numpyro_watson.io.field_table import Columns, FieldTable
from numpyro_watson.io.files import MAGIC
from numpyro_watson.io.guesses import conventions, mostly, numbers_in, pair_guesses, vector_guesses
from numpyro_watson.io.headings import (
    MEANINGS,
    PAIRS,
    SLOPES,
    STRIKES,
    VECTORS,
    WEIGHTS,
    meaning_of,
    words_of,
)
from numpyro_watson.io.messages import TableError, listed, quoted

ONE_ANGLE = ("azimuth", "trend", *STRIKES, "angle")
_TELLING = re.compile(r"(?i)%|hz|[lr]hr|(left|right).?hand")
_ROMANCE_DIP = re.compile(r"(?i)pendage|buz|manteo|echado")
_LEAST_HERTZ = 200  # a "frequency" that is never below this is an instrument's


class Roles(NamedTuple):
    """The place of the column that has each meaning. One that holds two angles has both."""

    places: dict[str, int]
    paired: dict[int, bool]  # for such a column, whether its bearing comes first
    named: frozenset[str]  # the meanings that `columns` gave, or took away
    forms: list[tuple[str, ...]]  # each set of meanings that is enough for an orientation


def check_columns(columns: Columns) -> None:
    if isinstance(columns, str | bytes) or not isinstance(columns, Sequence | Mapping | None):
        raise TableError(
            "columns must say what each column is, as ('dip direction', 'dip'), or be a dict from "
            f"such meanings to headings; got {columns!r:.60}"
        )
    given = [*columns.items()] if isinstance(columns, Mapping) else [(c, "") for c in columns or ()]
    for meaning, heading in given:
        if (meaning or heading) and not (isinstance(meaning, str) and meaning_of(meaning)):
            raise TableError(
                f"columns has {meaning!r:.60}, but a column's meaning is one of "
                f"{listed(MEANINGS, len(MEANINGS))}, or two angles as in 'strike/dip'"
            )
        if not isinstance(heading, str | None):
            raise TableError(f"columns must give {meaning!r} a heading or None, got {heading!r}")


def find_roles(table: FieldTable, kind: str | None) -> Roles:
    """`kind` is "planes" or "lines" if a column says which the rows are."""
    (given, refused), columns = _given(table), table.columns
    named = {part for meaning in given.values() for part in meaning.split("/")}
    found = {} if isinstance(columns, Sequence) else _by_heading(table, kind)
    found = {j: meaning for j, meaning in found.items() if j not in given}
    # A named column stands in for its kind, and a whole orientation that is named, for all others.
    taken = named | refused | (set(STRIKES) if named & set(STRIKES) else set())
    if _forms(named, alone=bool(named & {"azimuth", "angle"})):
        taken |= set(MEANINGS) - {"dip quadrant", *WEIGHTS}
    found = {j: meaning for j, meaning in found.items() if not taken & set(meaning.split("/"))}
    meanings = {j: _by_content(table, j, meaning) for j, meaning in (given | found).items()}
    renamed, places = headings.AS_LINES if kind == "lines" else {}, dict[str, int]()
    parts = {j: [renamed.get(part, part) for part in m.split("/")] for j, m in meanings.items()}
    for j, part in ((i, part) for i, own in parts.items() for part in own):
        if places.setdefault(part, j) != j and _matters(part, {*chain(*parts.values())}):
            rivals = {table.title(i): "/".join(own) for i, own in parts.items() if part in own}
            doubt = f"two columns or more, {listed(rivals)}, may be the {part}"
            vectors = vector_guesses(table, meanings) if part in VECTORS[0] else []
            raise table.ask(doubt, *vectors or ({m: title} for title, m in rivals.items()))
    if "azimuth" in places and "plunge" in places and "trend" not in places:
        places["trend"] = places.pop("azimuth")
    paired = {j: own[0] not in SLOPES for j, own in parts.items() if len(own) > 1}
    return Roles(places, paired, frozenset(named | refused), _forms(set(places), alone=True))


def _given(table: FieldTable) -> tuple[dict[int, str], set[str]]:
    """The meanings that the user gave, by place, and those that no column is to have."""
    if not isinstance(columns := table.columns, Mapping):
        return {j: str(meaning_of(name)) for j, name in enumerate(columns or ()) if name}, set()
    given = {}
    for name, heading in ((name, heading) for name, heading in columns.items() if heading):
        if (place := table.place_of(heading, "columns")) in given:
            raise TableError(f"columns gives {quoted(heading)} two meanings")
        given[place] = str(meaning_of(name))
    return given, {str(meaning_of(name)) for name, heading in columns.items() if not heading}


def _by_heading(table: FieldTable, kind: str | None) -> dict[int, str]:
    # A row of units may say "left-hand rule", or that a dip is in per cent.
    meanings = {
        j: headings.dual_meanings(table.headings[j]).get(str(kind))
        or meaning_of(
            table.headings[j] + f" {table.units[j]}" * bool(_TELLING.search(table.units[j]))
        )
        for j in table.filled()
    }
    names = [heading.lower() for heading in table.headings]
    if {"d", "i"} <= set(names):
        meanings[names.index("d")], meanings[names.index("i")] = PAIRS[-1]
    if table.format == MAGIC and not table.columns and "declination" in meanings.values():
        return {j: meaning for j, meaning in meanings.items() if meaning in PAIRS[-1] and meaning}
    # In Spanish and French, a plane's "direction" is its strike.
    is_romance = any(map(_ROMANCE_DIP.match, names)) and "strike" not in meanings.values()
    for j, meaning in meanings.items():
        if is_romance and meaning == "azimuth" and "direction" in headings.words_of(names[j]):
            meanings[j] = "strike"
        if meaning == "count" and "freq" in names[j]:
            meanings[j] = meaning if (numbers_in(table.cells[j]) < _LEAST_HERTZ).any() else None
    return {j: _by_content(table, j, meaning) for j, meaning in meanings.items() if meaning}


def _by_content(table: FieldTable, place: int, meaning: str) -> str:
    is_bearing = meaning in ("dip direction", "azimuth", "trend")
    return "dip quadrant" if is_bearing and mostly(table.cells[place], read_letters) else meaning


def _matters(meaning: str, present: set[str]) -> bool:
    """Coordinates and loose angles do not, beside a whole plane or line."""
    has_pair = any(set(pair) <= present for pair in PAIRS)
    return not has_pair or meaning in (*WEIGHTS, "dip quadrant", *(m for p in PAIRS for m in p))


def _forms(meanings: set[str], alone: bool) -> list[tuple[str, ...]]:
    """With `alone`, one angle is enough if nothing else is."""
    forms: list[tuple[str, ...]] = [form for form in (*PAIRS, *VECTORS) if set(form) <= meanings]
    return forms or [(angle,) for angle in ONE_ANGLE if alone and angle in meanings]


_MAY_COUNT = re.compile(r"(?i)n|w|num|number|no\.?|(#|n|no\.?|num|number)[ _](of[ _])?\w+s")
_LEAST_BINS = 6


def check_roles(table: FieldTable, roles: Roles) -> None:
    _check_complete(table, roles)
    if isinstance(table.columns, Sequence):  # a list of meanings has said what every column is
        return
    unused, read = table.filled(roles.places.values()), {m: roles.places[m] for m in roles.forms[0]}
    may_have_weights = not (roles.named | roles.places.keys()) & set(WEIGHTS)
    if may_have_weights and len(read) == 1:
        _check_no_histogram(table, *next(iter(read.items())), unused)
    if not read.keys() & roles.named:
        if len(read) == 1:
            _check_no_slope(table, *next(iter(read.items())), unused)
        if "dip" not in roles.places and table.format != MAGIC:
            _check_unread_planes(table, read, unused)
    if may_have_weights and "declination" not in roles.places:
        _check_uncounted(table, unused)


def _check_complete(table: FieldTable, roles: Roles) -> None:
    """Refuse a table that has only part of an orientation, or none under known headings."""
    places, form = roles.places, roles.forms[0] if roles.forms else ()
    slopes = [places[m] for m in SLOPES if m in places]
    bearings = [places[m] for m in (*ONE_ANGLE, "dip direction", "declination") if m in places]
    if len(form) == 2 or (len(form) == 3 and set(form) <= roles.named):
        return
    if slopes and bearings:
        b, s = bearings[0], slopes[0]
        readings = conventions(table, b, s) if b != s else guesses.cell_guesses(table, b)
        doubt = f"columns {listed(map(table.title, (b, s)))} have more than one reading"
        raise table.ask(doubt, *readings)
    if len(form) == 3 and (lone := bearings or slopes):
        vector = {meaning: table.title(places[meaning]) for meaning in form}
        doubt = (
            f"{listed(vector.values())} may be a vector, or where {quoted(table.title(lone[0]))}"
        )
        raise table.ask(f"{doubt} was measured", vector, *pair_guesses(table, table.cells))
    if len(form) == 3 or (len(roles.forms) == 1 and "dip direction" not in places):
        return
    if "dip quadrant" in places and slopes and not pair_guesses(table, table.cells):
        title = quoted(table.title(places["dip quadrant"]))
        raise TableError(f"compass letters alone, in {title}, are too rough")
    doubt = f"the table has no header above {listed(table.cells.iloc[0], 4)}"
    if table.is_headed:
        doubt = f"the headings {listed(map(table.title, table.filled()))} give no plane or line"
    raise table.ask(doubt, *guesses.guesses(table))


def _check_no_histogram(table: FieldTable, angle: str, place: int, unused: list[int]) -> None:
    """One angle in even steps is a histogram's bins, whose heights must not be dropped."""
    steps, title = np.diff(bins := numbers_in(table.cells[place])), table.title(place)
    heights = [table.title(j) for j in unused if (numbers_in(table.cells[j]) >= 0).all()]
    if heights and len(bins) >= _LEAST_BINS and np.ptp(steps) < 0.1 * abs(steps[0]):
        # Image analysis gives angles from −90 to 90, anticlockwise, whatever it calls them.
        meanings = dict.fromkeys(["angle", angle] if bins.min() < 0 else [angle])
        readings = [{m: title, "weight": height} for m in meanings for height in heights[:2]]
        doubt = (
            f"{quoted(title)} rises in even steps, so another column may be a histogram's height"
        )
        doubt += " (an angle runs anticlockwise from x, and an azimuth clockwise from north)"
        raise table.ask(doubt, *readings, {"weight": None})


def _check_no_slope(table: FieldTable, angle: str, place: int, unused: list[int]) -> None:
    """One angle is all that was measured, unless a column with an unknown heading has the dips."""
    alone = {"angle" if angle == "angle" else "azimuth": table.title(place)}
    for heading in (heading for heading in table.headings if meaning_of(heading) in SLOPES):
        raise table.ask(f"column {quoted(heading)} is empty", alone)
    others = [j for j in unused if guesses.may_hold_angles(table, j)]
    if slopes := [j for j in others if mostly(table.cells[j], guesses.is_slope)][:3]:
        readings = [own for j in slopes for own in conventions(table, place, j)]
        doubt = f"column {listed(map(table.title, slopes))} may be the dip or the plunge"
        raise table.ask(doubt, *[own for own in readings if angle in own] or readings, alone)


def _check_unread_planes(table: FieldTable, read: dict[str, int], unused: list[int]) -> None:
    """Lines or vectors may only say where a borehole ran, or a plane was measured."""
    dips = [table.title(j) for j in unused if "dip" in words_of(table.headings[j][:100])]
    is_long = any((abs(numbers_in(table.cells[j])) > 1.01).any() for j in read.values())
    readings = guesses.vector_guesses(table, unused) if is_long and len(read) == 3 else []
    if dips or (is_long and len(read) == 3 and not readings):
        readings += pair_guesses(table, unused)
    if dips or readings:
        own = {meaning: table.title(j) for meaning, j in read.items()}
        doubt = (
            f"{listed(dips or readings[0].values())} may give the orientations, yet are passed over"
        )
        raise table.ask(doubt, *readings, own)


def _check_uncounted(table: FieldTable, unused: list[int]) -> None:
    """A column such as "n" may count the rows, number them, or count a site's specimens."""
    titles: list[str] = []
    for j in (j for j in unused if _MAY_COUNT.fullmatch(table.headings[j][:100])):
        counts = numbers_in(table.cells[j][~table.cells[j].isin(MISSING)])
        num_values, is_rising = len(set(counts)), (np.diff(counts) > 0).all()
        is_numbering = num_values == len(counts) and (is_rising or num_values > 20)
        if np.isfinite(counts).all() and num_values > 1 and not is_numbering:
            titles.append(table.title(j))
    if titles:  # one question for all, since the answer "none" rules out every one
        doubt = f"column {listed(titles)} may count the readings in each row"
        raise table.ask(doubt, *({"count": t} for t in [*titles, None]))
