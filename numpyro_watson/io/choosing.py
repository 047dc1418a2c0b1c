"""Chooses the rows of a field table, and refuses to pool those that cannot be compared."""

import re
from collections.abc import Iterable, Mapping
from typing import Any

import pandas as pd

from numpyro_watson.io.cells import MISSING
from numpyro_watson.io.field_table import FieldTable
from numpyro_watson.io.headings import dual_meanings, hint_in
from numpyro_watson.io.messages import TableError, either, listed, note, on_lines, quoted

Where = Mapping[str, Any] | None
_TYPE = re.compile(
    r"(?i)type|\b(kind|e?struct|feature|element|fabric|class|categor|tipo|(typ|art)\b)"
)
_PLACE = re.compile(r"(?i)(station|site|outcrop|locality|location|domain|hole)( ?_?(id|name))?$")
_FRAME = re.compile(r"(?i)tilt.?corr|coord\w*.?(sys|frame)|reference.?frame")
_FRAMES = re.compile(r"geographic|in.?situ|stratigraphic|tilt.?corrected|specimen|geo|tc|is")
_KINDS = {
    "planes": r"p|plan(es?|ar|o)?|bedding|foliation|cleavage|schistosity|joint|fault|vein|s\d",
    "lines": r"l|line(s|ar|a)?|.*lineation|(fold )?(axis|hinge)|stria\w*|slickenlines?|l\d",
}


def _key(cell: str) -> str:
    """The form in which values are compared: "Joint" is "joint", and 100.0 is 100."""
    return re.sub(r"(?<=\d)\.0+$", "", cell.strip().casefold())


def chosen(table: FieldTable, where: Where, notes: list[str]) -> FieldTable:
    if not isinstance(where, Mapping | None) or not all(isinstance(h, str) for h in where or ()):
        raise TableError(f"where must be a dict from headings to values, got {where!r:.60}")
    for heading, wanted in (where or {}).items():
        cells = table.cells[table.place_of(heading, "where")]
        is_several = isinstance(wanted, Iterable) and not isinstance(wanted, str)
        values = [str(value) for value in (wanted if is_several else [wanted])]
        present = values_in(cells, with_missing=True)
        if (absent := [value for value in values if _key(value) not in present]) or not values:
            lack = f"no row that is left has {listed(absent) or 'no value'}"
            raise TableError(f"{lack} in {quoted(heading)}, which holds {listed(cells.unique())}")
        table = table._replace(cells=table.cells[cells.map(_key).isin({*map(_key, values)})])
        notes.append(
            f"{len(table.cells)} of {len(cells)} rows have {listed(values)} in {heading!r}."
        )
    return _magic_results(table, where, notes) if "dir_dec" in table.headings else table


def _magic_results(table: FieldTable, where: Where, notes: list[str]) -> FieldTable:
    """Keep each good direction of a MagIC table once, and leave out any planes among lines."""
    cells = table.cells

    def under(heading: str) -> pd.Series:
        is_there = heading in table.headings
        return cells[table.headings.index(heading)].map(_key) if is_there else cells[0].str[:0]

    def without(cause: str, is_out: pd.Series) -> pd.DataFrame:
        note(notes, f"Left out, as {cause}", on_lines(cells.index[is_out]))
        return cells[~is_out]

    if "result_quality" not in map(str.casefold, where or ()):
        cells = without("their result_quality is bad", under("result_quality") == "b")
    is_result, codes = ~under("dir_dec").isin(MISSING), under("method_codes")
    # A mean of lines and planes has their codes too, and is itself a line.
    is_plane = is_result & codes.str.contains("de-bfp") & ~codes.str.contains("de-bfl|de-fm")
    if (is_plane != is_result).any():
        cells = without("they are best-fit planes (DE-BFP) among lines", is_plane)
    elif is_plane.any():
        notes.append("The rows are best-fit planes (DE-BFP), and the directions are their poles.")
    if name := next((h for h in ("specimen", "sample", "site") if h in table.headings), None):
        results = pd.concat(map(under, (name, "dir_dec", "dir_inc")), axis=1)
        is_whole = ~results.isin(MISSING).any(axis=1)
        cells = without("they repeat a result", results.duplicated() & is_whole)
    if cells.empty and not table.cells.empty:
        raise TableError(f"every row is bad; pass {either('where', [{'result_quality': 'b'}])}")
    return table._replace(cells=cells)


def kind_of_rows(table: FieldTable, where: Where) -> str | None:
    """Return "planes" or "lines", if a column says which the rows are, and no heading does."""
    hints = {hint_in(heading) for heading in table.headings}
    has_rake = any(re.search("(?i)rake|pitch", heading) for heading in table.headings)
    if has_rake or ({"dip", "plunge"} <= hints and not any(map(dual_meanings, table.headings))):
        return None
    for j in (j for j in table.cells if _TYPE.search(table.headings[j])):
        values = values_in(table.cells[j])
        kinds = [k for k, form in _KINDS.items() if any(re.fullmatch(form, v) for v in values)]
        if len(kinds) > 1:
            raise _unpooled(table, where, j, "planes and lines")
        if kinds and all(re.fullmatch(_KINDS[kinds[0]], value) for value in values):
            return kinds[0]
    return None


def check_pooling(table: FieldTable, where: Where, notes: list[str]) -> None:
    """Refuse rows in several coordinate frames, and note any column that sorts the rows."""
    for j in (j for j in table.cells if table.title(j) not in (where or ())):
        heading, values = table.headings[j], values_in(table.cells[j])
        if len(values) > 1 and (_FRAME.search(heading) or all(map(_FRAMES.fullmatch, values))):
            raise _unpooled(table, where, j, "several coordinate frames")
        is_repeated = _PLACE.match(heading) and 3 * len(values) <= len(table.cells)
        if len(values) > 1 and (_TYPE.search(heading) or is_repeated):
            notes.append(
                f"Column {quoted(table.title(j))} varies, with {listed(values.values(), 6)}, and "
                f"all are pooled. Choose with {either('where', _choices(table, where, j)[:1])}."
            )


def values_in(cells: pd.Series, with_missing: bool = False) -> dict[str, str]:
    return {_key(c): c for c in cells.unique() if with_missing or c not in MISSING}


def _choices(table: FieldTable, where: Where, place: int) -> list[dict[str, Any]]:
    return [
        {**(where or {}), table.title(place): v} for v in values_in(table.cells[place]).values()
    ]


def _unpooled(table: FieldTable, where: Where, place: int, what: str) -> TableError:
    fault = f"column {quoted(table.title(place))} shows {what}, which cannot be pooled"
    return TableError(f"{fault}; choose with {either('where', _choices(table, where, place))}")
