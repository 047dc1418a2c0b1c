"""Reads a field table once, and gives the orientations of each group that ``--by`` makes."""

from pathlib import Path
from typing import Any

from numpyro_watson.io import Orientations
from numpyro_watson.io.choosing import chosen, values_in
from numpyro_watson.io.field_table import read_field_table
from numpyro_watson.io.messages import TableError, quoted
from numpyro_watson.io.orientations import orientations_in
from numpyro_watson.io.roles import check_columns
from numpyro_watson.io.rows import open_rows

_MOST_GROUPS = 100


def read_groups(
    path: Path,
    *,
    by: str,
    where: Any,
    columns: Any,
    skip_bad_rows: bool,
    unit: Any,
    decimal: Any,
    **file: Any,
) -> dict[str, Orientations | TableError]:
    """By the value under the heading `by`. A group with a fault that no option mends has that."""
    check_columns(columns)
    notes, groups = list[str](), dict[str, Orientations | TableError]()
    with open_rows(path, notes, **file) as rows:
        table = read_field_table(rows, columns, notes)
        cells = chosen(table, where, []).cells[table.place_of(by, "--by")]
        if len(values := values_in(cells, with_missing=True)) > _MOST_GROUPS:
            raise TableError(
                f"--by makes {len(values)} groups, over the limit of {_MOST_GROUPS}; choose some "
                "with --where"
            )
        for value in values.values():
            own = {**(where or {}), by: value}
            try:
                groups[value] = orientations_in(table, notes, own, skip_bad_rows, unit, decimal)
            except TableError as error:
                error.args, groups[value] = (f"where {by} is {quoted(value)}, {error}",), error
                if "`" in str(error):  # it offers an option
                    raise
        if not any(isinstance(group, Orientations) for group in groups.values()):
            raise next(error for error in groups.values() if isinstance(error, TableError))
    return groups
