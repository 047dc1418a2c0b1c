"""Refuses a field table whose headings leave its reading in doubt, and offers those that fit."""

import re
from collections.abc import Sequence

import numpy as np

from numpyro_watson.io import guesses
from numpyro_watson.io.cells import MISSING
from numpyro_watson.io.field_table import FieldTable
from numpyro_watson.io.formats import MAGIC
from numpyro_watson.io.guesses import conventions, mostly, numbers_in, pair_guesses
from numpyro_watson.io.headings import SLOPES, WEIGHTS, meaning_of, words_of
from numpyro_watson.io.messages import TableError, listed, quoted
from numpyro_watson.io.roles import ONE_ANGLE, Roles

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
