"""Decides which columns of a field table give the orientations."""

import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from numpyro_watson.io.cells import MISSING
from numpyro_watson.io.field_header import Columns
from numpyro_watson.io.field_table import FieldTable
from numpyro_watson.io.formats import MAGIC
from numpyro_watson.io.guesses import (
    cell_guesses,
    conventions,
    guesses,
    is_slope,
    may_hold_angles,
    mostly,
    numbers_in,
    pair_guesses,
)
from numpyro_watson.io.headings import (
    AS_LINES,
    MEANINGS,
    PAIRS,
    SLOPES,
    STRIKES,
    VECTORS,
    WEIGHTS,
    dual_meanings,
    meaning_of,
    words_of,
)
from numpyro_watson.io.messages import TableError, listed, quoted
from numpyro_watson.io.notation import read_letters

ONE_ANGLE = ("azimuth", "trend", *STRIKES, "angle")
_MAY_COUNT = re.compile(r"(?i)n|w|num|number|no\.?|(#|n|no\.?|num|number)[ _](of[ _])?\w+s")
_TELLING_UNIT = re.compile(r"(?i)%|hz|[lr]hr|(left|right).?hand")
_ROMANCE_DIP = re.compile(r"(?i)pendage|buz|manteo|echado")
_LEAST_HERTZ = 200  # a "frequency" that is never below this is an instrument's
_LEAST_BINS = 6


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
    places: dict[str, int] = {}
    paired = {}
    meanings = {j: _by_content(table, j, meaning) for j, meaning in (given | found).items()}
    if kind == "lines":
        meanings = {
            j: "/".join(AS_LINES.get(p, p) for p in m.split("/")) for j, m in meanings.items()
        }
    for j, meaning in meanings.items():
        if "/" in meaning:
            paired[j] = not meaning.startswith(tuple(f"{slope}/" for slope in SLOPES))
        for part in meaning.split("/"):
            if places.setdefault(part, j) != j and _matters(part, set(meanings.values())):
                rivals = {table.title(i): m for i, m in meanings.items() if part in m.split("/")}
                raise TableError(
                    f"two columns or more, {listed(rivals)}, may be the {part}; choose with "
                    + table.answers(*({m: title} for title, m in rivals.items()))
                )
    if "azimuth" in places and "plunge" in places and "trend" not in places:
        places["trend"] = places.pop("azimuth")
    roles = Roles(places, paired, frozenset(named | refused), _forms(set(places), alone=False))
    _check_complete(table, roles)
    if not roles.forms:
        roles = roles._replace(forms=_forms(set(places), alone=True))
    if not isinstance(columns, Sequence):
        _check_no_histogram(table, roles)
        _check_unread_planes(table, roles)
        _check_uncounted(table, roles)
    return roles


def _unused_places(table: FieldTable, roles: Roles) -> list[int]:
    return [j for j in table.cells if j not in roles.places.values() and is_filled(table.cells[j])]


def is_filled(cells: pd.Series) -> bool:
    return not cells.isin(MISSING).all()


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
        j: dual_meanings(heading).get(str(kind))
        or meaning_of(f"{heading} {unit}" if _TELLING_UNIT.search(unit) else heading)
        for j, (heading, unit) in enumerate(zip(table.headings, table.units, strict=True))
        if is_filled(table.cells[j])
    }
    names = [heading.lower() for heading in table.headings]
    if {"d", "i"} <= set(names):
        meanings[names.index("d")], meanings[names.index("i")] = PAIRS[-1]
    if table.format == MAGIC and not table.columns and "declination" in meanings.values():
        return {j: meaning for j, meaning in meanings.items() if meaning in PAIRS[-1] and meaning}
    # In Spanish and French, a plane's "direction" is its strike.
    is_romance = any(map(_ROMANCE_DIP.match, names)) and "strike" not in meanings.values()
    for j, meaning in meanings.items():
        if is_romance and meaning == "azimuth" and "direction" in words_of(names[j]):
            meanings[j] = "strike"
        if meaning == "count" and "freq" in names[j]:
            values = numbers_in(table.cells[j])
            meanings[j] = meaning if (values < _LEAST_HERTZ).any() else None
    return {j: _by_content(table, j, meaning) for j, meaning in meanings.items() if meaning}


def _by_content(table: FieldTable, place: int, meaning: str) -> str:
    may_be_letters = meaning in ("dip direction", "azimuth", "trend")
    return (
        "dip quadrant" if may_be_letters and mostly(table.cells[place], read_letters) else meaning
    )


def _matters(meaning: str, present: set[str]) -> bool:
    """Coordinates and loose angles do not, beside a whole plane or line."""
    has_pair = any(set(pair) <= present or "/".join(pair) in present for pair in PAIRS)
    return not has_pair or meaning in (*WEIGHTS, "dip quadrant", *(m for p in PAIRS for m in p))


def _forms(meanings: set[str], alone: bool) -> list[tuple[str, ...]]:
    """With `alone`, one angle is enough if nothing else is."""
    forms: list[tuple[str, ...]] = [form for form in (*PAIRS, *VECTORS) if set(form) <= meanings]
    return forms or [(angle,) for angle in ONE_ANGLE if alone and angle in meanings]


def _check_complete(table: FieldTable, roles: Roles) -> None:
    """Refuse a table that has only part of an orientation, or perhaps one under other headings."""
    places, forms = roles.places, roles.forms
    titles = {meaning: table.title(j) for meaning, j in places.items()}
    if any(len(form) == 2 for form in forms) or (forms and set(forms[0]) <= roles.named):
        return
    slopes = [slope for slope in SLOPES if slope in places]
    bearings = [m for m in (*ONE_ANGLE, "dip direction", "declination") if m in places]
    if slopes and bearings:
        pair = places[bearings[0]], places[slopes[0]]
        readings = conventions(table, *pair) if len(set(pair)) > 1 else cell_guesses(table, pair[0])
        problem = f"columns {listed(map(table.title, pair))} have more than one reading"
        raise TableError(problem + _offer(table, readings))
    if forms and not (slopes or bearings):
        return
    if forms:
        vector = {meaning: titles[meaning] for meaning in forms[0]}
        lone = (bearings or slopes)[0]
        raise TableError(
            f"{listed(vector.values())} may be a vector, or the place where {quoted(titles[lone])} "
            f"was measured" + _offer(table, [vector, *pair_guesses(table, table.cells)])
        )
    alone = [angle for angle in ONE_ANGLE if angle in places]
    if len(alone) == 1 and not slopes and "dip direction" not in places:
        _check_no_slope(table, roles, alone[0])
        return
    if "dip quadrant" in places and slopes and not pair_guesses(table, table.cells):
        raise TableError(
            f"compass letters alone, in {quoted(titles['dip quadrant'])}, are too rough"
        )
    filled = [table.title(j) for j in table.cells if is_filled(table.cells[j])]
    problem = f"the headings {listed(filled)} give no plane, line, vector or single angle"
    if not table.is_headed:
        problem = f"the table has no header above {listed(table.cells.iloc[0], 4)}"
    raise TableError(problem + _offer(table, guesses(table)))


def _offer(table: FieldTable, readings: Sequence[Mapping[str, str | None]]) -> str:
    if not readings:
        return ", and no reading fits the values"
    return f"; say what the columns are, as with {table.answers(*readings)}"


def _check_no_slope(table: FieldTable, roles: Roles, angle: str) -> None:
    """One angle is all that was measured, unless a column with an unknown heading has the dips."""
    if angle in roles.named:
        return
    place = roles.places[angle]
    alone = table.answers({"angle" if angle == "angle" else "azimuth": table.title(place)})
    for heading in (heading for heading in table.headings if meaning_of(heading) in SLOPES):
        raise TableError(f"column {quoted(heading)} is empty; for one angle, pass {alone}")
    others = [j for j in _unused_places(table, roles) if may_hold_angles(table, j)]
    if slopes := [j for j in others if mostly(table.cells[j], is_slope)][:3]:
        readings = [own for j in slopes for own in conventions(table, place, j)]
        readings = [own for own in readings if angle in own] or readings
        raise TableError(
            f"column {listed(map(table.title, slopes))} may be the dip or plunge of "
            f"{quoted(table.title(place))}; pass {table.answers(*readings)}, or for one angle, "
            f"{alone}"
        )


def _check_no_histogram(table: FieldTable, roles: Roles) -> None:
    """One angle in even steps is a histogram's bins, whose heights must not be dropped."""
    if len(roles.forms[0]) > 1 or (roles.named | roles.places.keys()) & set(WEIGHTS):
        return
    angle, place = roles.forms[0][0], roles.places[roles.forms[0][0]]
    steps = np.diff(bins := numbers_in(table.cells[place]))
    heights = [j for j in _unused_places(table, roles) if (numbers_in(table.cells[j]) >= 0).all()]
    if heights and len(bins) >= _LEAST_BINS and np.ptp(steps) < 0.1 * abs(steps[0]):
        # Image analysis gives angles from −90 to 90, anticlockwise, whatever it calls them.
        meanings = ["angle", "azimuth"] if bins.min() < 0 and angle != "angle" else [angle]
        title = table.title(place)
        readings = [{m: title, "weight": table.title(j)} for m in meanings for j in heights[:2]]
        raise TableError(
            f"{quoted(title)} rises in even steps, as a histogram's bins do; for heights, pass "
            f"{table.answers(*readings)}, or else {table.answers({'weight': None})}. An 'angle' "
            "runs anticlockwise from the x axis, and an 'azimuth' clockwise from north",
            usual={"columns": {"weight": None}},
        )


def _check_unread_planes(table: FieldTable, roles: Roles) -> None:
    """Lines or vectors may only say where a borehole ran, or a plane was measured."""
    if "dip" in roles.places or set(roles.forms[0]) & roles.named or table.format == MAGIC:
        return
    unused = _unused_places(table, roles)
    angles = [j for j in unused if "dip" in words_of(table.headings[j][:100])]
    read = {meaning: roles.places[meaning] for meaning in roles.forms[0]}
    is_long = len(read) == 3 and any(
        (abs(numbers_in(table.cells[j])) > 1.01).any() for j in read.values()
    )
    readings = pair_guesses(table, unused) if angles or is_long else []
    if angles or readings:
        own = {meaning: table.title(j) for meaning, j in read.items()}
        titles = [table.title(j) for j in angles] or readings[0].values()
        problem = f"{listed(titles)} may give planes, which would be passed over"
        raise TableError(problem + _offer(table, [*readings, own]), usual={"columns": own})


def _check_uncounted(table: FieldTable, roles: Roles) -> None:
    """A column such as "n" may count the rows, number them, or count a site's specimens."""
    if (roles.named | roles.places.keys()) & set(WEIGHTS) or "declination" in roles.places:
        return

    def may_count(place: int) -> bool:
        cells = table.cells[place][~table.cells[place].isin(MISSING)]
        counts = pd.to_numeric(cells, errors="coerce")
        is_numbering = counts.is_unique and (counts.is_monotonic_increasing or len(counts) > 20)
        return counts.notna().all() and counts.nunique() > 1 and not is_numbering

    places = [
        j for j in _unused_places(table, roles) if _MAY_COUNT.fullmatch(table.headings[j][:100])
    ]
    if titles := [table.title(j) for j in places if may_count(j)]:
        raise may_be(table, "count", titles, "count the readings in each row", is_usually_not=True)


def may_be(
    table: FieldTable, meaning: str, titles: list[str], job: str, is_usually_not: bool = False
) -> TableError:
    """Ask about all the candidates at once, since the answer "none" rules out every one."""
    one, none = table.answers(*({meaning: t} for t in titles)), table.answers({meaning: None})
    return TableError(
        f"column {listed(titles)} may {job}; if so, pass {one}, or else {none}",
        usual={"columns": {meaning: None}} if is_usually_not else None,
    )
