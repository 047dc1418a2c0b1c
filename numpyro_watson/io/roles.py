"""Decides which columns of a field table give the orientations."""

import re
from collections.abc import Mapping, Sequence
from itertools import chain
from typing import NamedTuple

from numpyro_watson.io import headings
from numpyro_watson.io.field_header import Columns
from numpyro_watson.io.field_table import FieldTable
from numpyro_watson.io.formats import MAGIC
from numpyro_watson.io.guesses import mostly, numbers_in, vector_guesses
from numpyro_watson.io.headings import (
    MEANINGS,
    PAIRS,
    SLOPES,
    STRIKES,
    VECTORS,
    WEIGHTS,
    meaning_of,
)
from numpyro_watson.io.messages import TableError, listed, quoted
from numpyro_watson.io.notation import read_letters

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
