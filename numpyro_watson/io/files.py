"""From a path to its bytes or its lines of text, within the limits on size."""

import codecs
import gzip
import io
import os
import re
import tempfile
import zlib
from collections import deque
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import IO, Any

from numpyro_watson.io.messages import TableError, check_limit, either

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
_OTHER_ENCODINGS = "mac_roman", "cp850", "cp1250"  # an old Mac's, DOS's and central Europe's
_MARKS = {  # UTF-32's begins as UTF-16's does
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}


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
            if isinstance(file, gzip.GzipFile):  # only unpacking it tells its size
                deque(_pieces(file), maxlen=0)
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
    """Each line's number and text. The whole file is checked first, a piece at a time."""
    encoding = _evident_encoding(start_of(file)) if encoding is None else encoding
    fault = _survey(file, encoding or "utf-8")
    advice = f"give the file's encoding, as in {either('encoding', _OTHER_ENCODINGS)}"
    if is_guessed := bool(fault) and encoding is None:
        encoding, fault = "cp1252", _survey(file, "cp1252")
        notes.append(f"The file is read as Windows-1252, not UTF-8. If names look wrong, {advice}.")
    if fault:
        raise TableError(f"{fault}; {advice}")
    file.seek(0)
    with io.TextIOWrapper(file, encoding or "utf-8") as text:
        try:
            # Files that were joined keep each one's byte-order mark, and DOS ended one with Ctrl-Z.
            yield enumerate((line.strip("\n\ufeff\x1a") for line in text), 1)
        except TableError as error:
            if is_guessed and not str(error).isascii():
                error.args = (f"{error}. If that text looks wrong, {advice}",)
            raise


def _evident_encoding(start: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if start.startswith(mark):
            return encoding
    # In UTF-16, every other byte of digits and Latin letters is zero.
    even, odd = start[::2].count(0), start[1::2].count(0)
    if abs(even - odd) > len(start) / 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _survey(file: IO[bytes], encoding: str) -> str | None:
    """Check the limits, and say where the file is not text in this encoding, if anywhere."""
    try:
        io.TextIOWrapper(io.BytesIO(), encoding)  # refuses codecs that are not for text
        decode = codecs.getincrementaldecoder(encoding)().decode
    except (LookupError, TypeError):
        raise TableError(f"{encoding!r} is no known encoding") from None
    file.seek(0)
    lines = length = 0
    try:
        for piece in _pieces(file):
            text = decode(piece)
            if "\0" in text:
                raise TableError("the file is not text or .xlsx: it holds null characters")
            end = "\n" if "\n" in text else "\r"
            lines += text.count(end)
            length = len(text) - text.rfind(end) if end in text else length + len(text)
            check_limit("the file", lines, MAX_LINES, "lines")
            check_limit(f"line {lines + 1}", length, MAX_LINE_LENGTH, "characters")
        decode(b"", True)
    except UnicodeError as error:
        before = getattr(error, "object", b"")[: getattr(error, "start", 0)].count(b"\n")
        return f"line {lines + before + 1} is not {encoding} text"
    return None


def _pieces(file: Any) -> Iterator[bytes]:
    size = 0
    while piece := file.read(_PIECE):
        check_size(size := size + len(piece))
        yield piece.encode() if isinstance(piece, str) else piece
