"""From a path to its bytes or its lines, within the limits, and the formats that files declare."""

import gzip
import io
import json
import math
import os
import re
import tempfile
import zlib
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from itertools import chain, groupby
from typing import IO, Any

import charset_normalizer

from numpyro_watson.io.messages import TableError, check_limit, either, listed, quoted

PathOrFile = str | os.PathLike[str] | IO[Any]

# A table of 60,000 × 1,000 takes 0.5 GB with six digits, and 1.2 GB with all seventeen.
MAX_BYTES = 3 * 10**9
MAX_LINES = 10**7
MAX_LINE_LENGTH = 3 * 10**7
_PIECE = 2**20

WORKBOOK = b"PK\x03\x04"
_GZIP = b"\x1f\x8b"
_UNREADABLE = {  # by a pattern for the first bytes
    rb"\xd0\xcf\x11\xe0": "an .xls or an encrypted Excel workbook; save it as .xlsx or CSV",
    rb"(?s)PK.{28}mimetypeapplication/vnd.oasis": "an OpenDocument file; save it as .xlsx or CSV",
    rb"(?s)[\3\4\x30\x31\x83\x8b\xf5].[\1-\x0c][\1-\x1f].{8}\0\0": "a dbf table; export it as CSV",
    rb"\0\0\x27\x0a": "a shapefile; export its attribute table as CSV or GeoJSON",
    rb"SQLite format": "a GeoPackage or another SQLite database; export its table as CSV",
    rb"\^(DATABASE|SERIES|PLATFORM|DATASET|SAMPLE) ?=": (
        "in GEO's SOFT format; download the series matrix instead, or export the table as CSV"
    ),
    rb"\xfd7zXZ": "an xz archive; unpack it",
    rb"BZh91AY": "a bzip2 archive; unpack it",
    rb"%PDF-": "a PDF; save its table as CSV",
    _GZIP: "packed twice; unpack it",
}
_MARKED = ["utf_16", "utf_32"]  # which are only taken for a file with their byte-order mark
_NARROW, _WIDE = [*_MARKED, "utf_8", "cp1252"], [*_MARKED, "utf_16_be", "utf_16_le"]
# An old Mac's, DOS's and central Europe's
_ADVICE = f"give the file's encoding, as in {either('encoding', ['mac_roman', 'cp850', 'cp1250'])}"


@contextmanager
def open_bytes(path: PathOrFile) -> Iterator[IO[bytes]]:
    """The file, unpacked if it is gzipped. It can be read more than once, even from a pipe."""
    with ExitStack() as stack:
        file: Any = path
        if isinstance(path, str | os.PathLike):
            file = stack.enter_context(open(os.path.expanduser(path), "rb"))
            check_size(os.fstat(file.fileno()).st_size)
        elif not hasattr(path, "read"):
            raise TableError(f"path must be a file or its name, got {type(path).__name__}")
        if file is path or not file.seekable():
            stream, file = file, stack.enter_context(tempfile.TemporaryFile())
            file.writelines(_pieces(stream))
        if start_of(file).startswith(_GZIP):
            file = stack.enter_context(gzip.GzipFile(fileobj=file, mode="rb"))
        try:
            for signature, kind in _UNREADABLE.items():
                if re.match(signature, start_of(file)):
                    raise TableError(f"the file is {kind}")
            if isinstance(file, gzip.GzipFile) or not start_of(file).startswith(WORKBOOK):
                _check_limits(file)
            yield file
        except (gzip.BadGzipFile, EOFError, zlib.error) as error:
            raise TableError(f"the gzipped file is damaged or cut short: {error}") from None


def start_of(file: IO[bytes]) -> bytes:
    file.seek(0)
    start = file.read(1024)
    file.seek(0)
    return start


def check_size(size: int) -> None:
    check_limit("the file, unpacked,", size, MAX_BYTES, "bytes")


@contextmanager
def text_lines(
    file: IO[bytes], encoding: str | None, notes: list[str]
) -> Iterator[Iterator[tuple[int, str]]]:
    """Each line's number and text."""
    if is_guessed := encoding is None:
        # The library ranks encodings by a text's words, and takes "23°;22°" for Chinese. So it is
        # offered wide encodings only if zero bytes are common, and valid UTF-8 comes first.
        offered = _WIDE if 8 * start_of(file).count(0) > len(start_of(file)) else _NARROW
        valid = charset_normalizer.from_bytes(file.read(), threshold=math.inf, cp_isolation=offered)
        encoding = max((own.encoding for own in valid), key="utf_8".__eq__, default=offered[-1])
        del valid
    if is_doubtful := is_guessed and encoding == "cp1252":
        notes.append(f"The file is read as Windows-1252. If names look wrong, {_ADVICE}.")
    file.seek(0)
    try:
        text = io.TextIOWrapper(file, encoding)
    except (LookupError, TypeError):
        raise TableError(f"{encoding!r} is no known encoding") from None
    try:
        yield map(_checked, enumerate(text, 1))
    except UnicodeError:
        raise TableError(f"the file is not text, or not in {encoding}; {_ADVICE}") from None
    except TableError as error:
        if is_doubtful and not str(error).isascii():
            error.args = (f"{error}. If that text looks wrong, {_ADVICE}",)
        raise
    finally:
        text.close()


def _checked(line: tuple[int, str]) -> tuple[int, str]:
    if "\0" in line[1]:
        raise TableError(f"the file is not text or .xlsx: line {line[0]} holds null characters")
    # Files that were joined keep each one's byte-order mark, and DOS ended one with Ctrl-Z.
    return line[0], line[1].strip("\n\ufeff\x1a")


def _check_limits(file: IO[bytes]) -> None:
    """Count the bytes and lines a piece at a time, before anything is kept in memory."""
    lines = length = 0
    for piece in _pieces(file):
        end = b"\n" if b"\n" in piece else b"\r"
        lines += piece.count(end)
        length = len(piece) - piece.rfind(end) if end in piece else length + len(piece)
        check_limit("the file", lines, MAX_LINES, "lines")
        check_limit(f"line {lines + 1}", length, MAX_LINE_LENGTH, "bytes")


def _pieces(file: Any) -> Iterator[bytes]:
    size = 0
    while piece := file.read(_PIECE):
        check_size(size := size + len(piece))
        yield piece.encode() if isinstance(piece, str) else piece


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
