"""Text files that declare their layout, and so are cut into cells by their specifications."""

import json
import re
from collections.abc import Iterable, Iterator
from itertools import chain, groupby

from numpyro_watson.io.messages import TableError, either, listed, quoted

Lines = Iterable[tuple[int, str]]
Cut = Iterator[tuple[int, list[str]]]  # each row's line number and cells

MAGIC, GEOJSON, TABBED = "MagIC", "GeoJSON", "GCT or GEO"
_OPENINGS = {
    MAGIC: r"tab( delimited)? *\t+[a-z_]+\s*\n",
    GEOJSON: r'\s*\{\s*"',
    TABBED: r'"?#1\.[23]"?\s*\n"?\d+"?\t|("?!.*\n|\s*\n)*+(?<=table_begin\n).*\t',
}


def declared_format(first: Lines) -> str | None:
    text = "\n".join(line.rstrip()[:100] for _, line in first)
    return next((name for name, opening in _OPENINGS.items() if re.match(opening, text)), None)


def declared_rows(name: str, lines: Lines, sheet: str | None, notes: list[str]) -> Cut:
    if name == GEOJSON:
        notes.append("The properties of the features are read, and line n is the nth feature.")
        return _properties("\n".join(text for _, text in lines))
    rows = ((number, _between_tabs(text)) for number, text in lines if text.strip())
    return _magic_table(rows, sheet, notes) if name == MAGIC else rows


def _between_tabs(text: str) -> list[str]:
    """A quotation mark is a character like any other, unless a pair encloses a whole cell."""
    if '"' in text:
        text = re.sub(r'(?<![^\t])"([^\t]*)"(?![^\t])', lambda m: m[1].replace('""', '"'), text)
    return list(map(str.strip, text.split("\t")))


def _magic_table(rows: Cut, name: str | None, notes: list[str]) -> Cut:
    """A contribution holds several tables. Each opens with its name, and then has a header."""
    tables: dict[str, list[tuple[int, list[str]]]] = {}
    for is_divider, part in groupby(rows, lambda row: row[1][0].startswith(">>>")):
        (line, title), *table = part
        if not is_divider and table:
            own = "".join(title[1:])
            tables[own if own not in tables else f"{own} at line {line}"] = table
    if name is None and tables:
        useful = [own for own in tables if re.search(r"_dec\b", " ".join(tables[own][0][1]))]
        if len(names := useful or list(tables)) > 1 and "sites" not in names:
            raise TableError(f"choose a MagIC table, with {either('sheet', names)}")
        name = "sites" if "sites" in names else names[0]
    if name not in tables:
        raise TableError(f"the MagIC file has no table {name!r}, only {listed(tables)}")
    hint = f"; for another, pass {either('sheet', sorted({*tables} - {name}))}" * (len(tables) > 1)
    notes.append(f"The MagIC table {quoted(name)} is read{hint}.")
    return iter(tables[name])


def _properties(text: str) -> Cut:
    try:
        whole = json.loads(text)
        found = [dict(feature["properties"] or {}) for feature in whole.get("features", [whole])]
    except (ValueError, KeyError, TypeError, RecursionError) as error:
        raise TableError(f"the file is not whole GeoJSON ({error!r:.80}); export CSV") from None
    yield 0, (headings := list(dict.fromkeys(chain.from_iterable(found))))
    for number, own in enumerate(found, 1):
        yield number, ["" if own.get(h) is None else str(own[h]).strip() for h in headings]
