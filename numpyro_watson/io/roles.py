"""Decides which columns of a field table give the orientations."""

import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import pandas as pd

from numpyro_watson.io.cells import MISSING
from numpyro_watson.io.field_header import Columns
from numpyro_watson.io.field_table import FieldTable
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
from numpyro_watson.io.messages import TableError, listed, option, quoted
from numpyro_watson.io.notation import read_letters, read_slope

ONE_ANGLE = ("azimuth", "trend", *STRIKES, "angle")
_MAY_COUNT = re.compile(r"(?i)n|w|num|number|no\.?|(#|n|no\.?|num|number)[ _](of[ _])?\w+s")
_TELLING_UNIT = re.compile(r"(?i)%|[lr]hr|(left|right).?hand")
_NO_SLOPE = re.compile(
    r"(?i)(.*[ _.])?(id|no|number|station|site|sample|set|length|depth|width|aperture|spacing"
    r"|distance|elevation|lat|latitude|lon|long|longitude|x|y|z|index|row|fid)([ _(\[].*)?|#|"
)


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


def find_roles(table: FieldTable, columns: Columns) -> Roles:
    given, refused = _given(table, columns)
    named = {part for meaning in given.values() for part in meaning.split("/")}
    found = {} if isinstance(columns, Sequence) else _by_heading(table)
    found = {j: meaning for j, meaning in found.items() if j not in given}
    # A named column stands in for its kind, and a whole orientation that is named, for all others.
    taken = named | refused | (set(STRIKES) if named & set(STRIKES) else set())
    allowed = (
        {"dip quadrant", *WEIGHTS}
        if _forms(named, alone=bool(named & {"azimuth", "angle"}))
        else None
    )
    found = {
        j: meaning
        for j, meaning in found.items()
        if not taken & set(meaning.split("/")) and (allowed is None or meaning in allowed)
    }
    places: dict[str, int] = {}
    paired = {}
    meanings = {j: _by_content(table, j, meaning) for j, meaning in (given | found).items()}
    for j, meaning in meanings.items():
        if "/" in meaning:
            paired[j] = not meaning.startswith(tuple(f"{slope}/" for slope in SLOPES))
        for part in meaning.split("/"):
            if places.setdefault(part, j) != j and _matters(part, set(meanings.values())):
                first, second = table.title(places[part]), table.title(j)
                raise TableError(
                    f"two columns, {quoted(first)} and {quoted(second)}, may be the {part}; choose "
                    f"one, as in {option(columns={part: second})}"
                )
    if "azimuth" in places and "plunge" in places and "trend" not in places:
        places["trend"] = places.pop("azimuth")
    roles = Roles(places, paired, frozenset(named | refused), _forms(set(places), alone=False))
    _check_complete(table, roles)
    if not roles.forms:
        roles = roles._replace(forms=_forms(set(places), alone=True))
    if not isinstance(columns, Sequence):
        _check_unread_planes(table, roles)
        _check_uncounted(table, roles)
    return roles


def _unused_places(table: FieldTable, roles: Roles) -> list[int]:
    return [j for j in table.cells if j not in roles.places.values() and is_filled(table.cells[j])]


def is_filled(cells: pd.Series) -> bool:
    return not cells.isin(MISSING).all()


def is_letters(cells: pd.Series) -> bool:
    """Whether most of the filled cells are compass letters."""
    counts = cells[~cells.isin(MISSING)].value_counts()
    return 2 * sum(n for cell, n in counts.items() if read_letters(cell)) > counts.sum()


def _given(table: FieldTable, columns: Columns) -> tuple[dict[int, str], set[str]]:
    """The meanings that the user gave, by place, and those that no column is to have."""
    if not isinstance(columns, Mapping):
        return {j: str(meaning_of(name)) for j, name in enumerate(columns or ()) if name}, set()
    given, titles = {}, [table.title(j) for j in table.cells]
    for name, heading in columns.items():
        if heading:
            places = [j for j, title in enumerate(titles) if title == heading] or [
                j for j, title in enumerate(titles) if title.casefold() == heading.casefold()
            ]
            if len(places) != 1:
                raise TableError(f"columns names {quoted(heading)}, but they are {listed(titles)}")
            if places[0] in given:
                raise TableError(f"columns gives {quoted(heading)} two meanings")
            given[places[0]] = str(meaning_of(name))
    return given, {str(meaning_of(name)) for name, heading in columns.items() if not heading}


def _by_heading(table: FieldTable) -> dict[int, str]:
    # A row of units may say "left-hand rule", or that a dip is in per cent.
    meanings = [
        meaning_of(f"{heading} {unit}" if _TELLING_UNIT.search(unit) else heading)
        for heading, unit in zip(table.headings, table.units, strict=True)
    ]
    initials = [heading.lower() for heading in table.headings]
    if {"d", "i"} <= set(initials):
        meanings[initials.index("d")], meanings[initials.index("i")] = PAIRS[-1]
    return {
        j: _by_content(table, j, meaning)
        for j, meaning in enumerate(meanings)
        if meaning and is_filled(table.cells[j])
    }


def _by_content(table: FieldTable, place: int, meaning: str) -> str:
    is_quadrant = meaning in ("dip direction", "azimuth", "trend") and is_letters(
        table.cells[place]
    )
    return "dip quadrant" if is_quadrant else meaning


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
        bearing, slope = titles[bearings[0]], titles[slopes[0]]
        readings = [
            option(columns={f"{a}/{b}": bearing} if bearing == slope else {a: bearing, b: slope})
            for a, b in (("dip direction", "dip"), ("strike", "dip"), ("trend", "plunge"))
        ]
        raise TableError(
            f"columns {quoted(bearing)} and {quoted(slope)} have more than one reading; pass "
            f"{readings[0]}, {readings[1]} or {readings[2]}"
        )
    if forms and not (slopes or bearings):
        return
    if forms:
        vector = {meaning: titles[meaning] for meaning in forms[0]}
        lone = (bearings or slopes)[0]
        raise TableError(
            f"{listed(vector.values())} may be a vector, or the place where {quoted(titles[lone])} "
            f"was measured; pass {option(columns=vector)}, or name the angles"
        )
    alone = [angle for angle in ONE_ANGLE if angle in places]
    if len(alone) == 1 and not slopes and "dip direction" not in places:
        _check_no_slope(table, roles, alone[0])
        return
    filled = [table.title(j) for j in table.cells if is_filled(table.cells[j])] or ["column 1"]
    example = dict.fromkeys(["strike", "dip"] if len(filled) > 1 else ["strike/dip"], "HEADING")
    if "dip quadrant" in places and slopes:
        raise TableError(
            f"compass letters alone, in {quoted(titles['dip quadrant'])}, are too rough"
        )
    raise TableError(
        f"the headings {listed(filled)} give no plane, line, vector or single angle; say what the "
        f"columns are, as in "
        f"{option(columns=example)}"
    )


def _check_no_slope(table: FieldTable, roles: Roles, angle: str) -> None:
    """One angle is all that was measured, unless a column with an unknown heading has the dips."""
    if angle in roles.named:
        return
    bearing = table.title(roles.places[angle])
    for heading in (heading for heading in table.headings if meaning_of(heading) in SLOPES):
        raise TableError(
            f"column {quoted(heading)} is empty; for one angle, pass "
            f"{option(columns={'azimuth': bearing})}"
        )
    for j in _unused_places(table, roles):
        slopes = [read_slope(cell) for cell in table.cells[j].unique()]
        fit = sum(slope is not None and abs(slope.degrees) <= 90 for slope in slopes)
        if 2 * fit > len(slopes) and not _NO_SLOPE.fullmatch(table.headings[j][:100]):
            other = table.title(j)
            pair = ("trend", "plunge") if angle == "trend" else ("strike", "dip")
            both = dict(zip(pair, (bearing, other), strict=True))
            raise TableError(
                f"column {quoted(other)} may be the {pair[1]} of {quoted(bearing)}; pass "
                f"{option(columns=both)}, or {option(columns={'azimuth': bearing})} for one angle"
            )


def _check_unread_planes(table: FieldTable, roles: Roles) -> None:
    """Lines or vectors may only say where a borehole ran, or a plane was measured."""
    if "dip" in roles.places or set(roles.forms[0]) & roles.named:
        return
    unused = _unused_places(table, roles)
    angles = [j for j in unused if "dip" in words_of(table.headings[j][:100])]
    if len(roles.forms[0]) == 3 and not angles:
        parts = table.cells[[roles.places[meaning] for meaning in roles.forms[0]]]
        is_long = (parts.apply(pd.to_numeric, errors="coerce").abs() > 1.01).any(axis=None)
        angles = [
            j
            for j in unused
            if is_long
            and not _NO_SLOPE.fullmatch(table.headings[j][:100])
            and pd.to_numeric(table.cells[j], errors="coerce").between(0, 360).mean() > 0.5
        ]
        angles *= len(angles) > 1
    if angles:
        read = {meaning: table.title(roles.places[meaning]) for meaning in roles.forms[0]}
        raise TableError(
            f"{listed(map(table.title, angles))} may give planes, which would be passed over; name "
            f"them, as in {option(columns={'strike': 'HEADING', 'dip': 'HEADING'})}, or pass "
            f"{option(columns=read)}",
            usual={"columns": read},
        )


def _check_uncounted(table: FieldTable, roles: Roles) -> None:
    """A column such as "n" may count the rows, number them, or count a site's specimens."""
    if (roles.named | roles.places.keys()) & set(WEIGHTS) or "declination" in roles.places:
        return
    for j in _unused_places(table, roles):
        cells = table.cells[j][~table.cells[j].isin(MISSING)]
        counts = pd.to_numeric(cells, errors="coerce")
        is_numbering = counts.is_unique and (counts.is_monotonic_increasing or len(counts) > 20)
        is_varied = counts.notna().all() and counts.nunique() > 1 and not is_numbering
        if is_varied and _MAY_COUNT.fullmatch(table.headings[j][:100]):
            raise TableError(
                f"column {quoted(table.title(j))} may count the readings in each row; pass "
                f"{option(columns={'count': table.title(j)})} if it does, or "
                f"{option(columns={'count': None})}",
                usual={"columns": {"count": None}},
            )
