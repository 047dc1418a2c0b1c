"""A file's rows of cells, each with its line number."""

import csv
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from itertools import chain, islice
from typing import NamedTuple, TypeVar

from numpyro_watson.io import files
from numpyro_watson.io.cells import MEASURE, narrowed
from numpyro_watson.io.files import MAGIC, declared_format, declared_rows
from numpyro_watson.io.messages import TableError, option

# Finds what separates the cells of a text file, and cuts its lines there.
#
# General detectors of dialects split "42,5°;87°" at its comma, and know nothing of runs of spaces.

SPACES = " "  # any run of spaces and tabs
WIDE_SPACES = "  "  # a tab or at least two spaces, so that a cell may hold one
_MARKS = "\t;|,"  # commas come last, since they may be decimal marks
_REGULAR = 0.75  # the share of lines that have one width; titles and faults make up the rest
_LINES_TO_JUDGE = 200
_QUOTED = re.compile(r'(?<![^\s;|,])"((?:[^"]|"")*+)(?:"(?![^\s;|,])|\Z)')


def records(lines: Iterable[str], separator: str, strict: bool = False) -> Iterator[list[str]]:
    if separator == SPACES:
        lines = (" ".join(text.split()) for text in lines)
    elif separator == WIDE_SPACES:
        lines, separator = (re.sub(r"\s{2,}", "\t", text.strip()) for text in lines), "\t"
    ended = (text + "\n" for text in lines)
    reader = csv.reader(ended, delimiter=separator, skipinitialspace=True, strict=strict)
    return (list(map(str.strip, cells)) for cells in reader)


def find_separator(first_lines: list[str]) -> str:
    if first_lines and (stated := re.fullmatch(r'"?sep=([^"\w])"?', first_lines[0])):  # Excel's
        return stated[1]
    # Marked lines are remarks, unless they hold all the numbers, as rows named "#1" do.
    lines = [text for text in first_lines if not text.startswith(("#", "!"))]
    lines = lines if any(map(_holds_measure, lines)) else first_lines
    whole = _QUOTED.sub(lambda cell: "0" if MEASURE.fullmatch(cell[1]) else "a", "\n".join(lines))
    lines = [text.replace('"', "") for text in whole.split("\n") if text.strip()] or [""]
    places = [i for i, text in enumerate(lines) if _holds_measure(text)][:_LINES_TO_JUDGE]
    data = [lines[i] for i in places] or lines
    marks = [mark for mark in _MARKS if 2 * sum(mark in text for text in data) > len(data)]
    best = max(marks, key=lambda mark: _merit(data, mark), default=SPACES)
    if (best == "," and places and _are_decimal_commas(lines, places)) or (
        best != SPACES and _merit(data, SPACES)[0] > _merit(data, best)[0]
    ):
        best = SPACES
    elif best == "\t" and _alike(data, SPACES) == len(data) > _alike(data, best):
        best = SPACES  # tabs that only line the columns up
    return WIDE_SPACES if best == SPACES and _has_wide_gaps(lines, data) else best


def _has_wide_gaps(lines: list[str], data: list[str]) -> bool:
    """Whether single spaces lie within cells, as in "dip direction" or "N 38 E"."""
    cells = _cut(data[-1], WIDE_SPACES)
    lead = _alike(lines, WIDE_SPACES) - _alike(lines, SPACES)
    are_whole = all(MEASURE.fullmatch(cell) or " " not in cell for cell in cells)
    is_needed = any(" " in cell for cell in cells)
    return len(cells) > 1 and (lead > 0 or (lead == 0 and are_whole and is_needed))


def _cut(text: str, separator: str) -> list[str]:
    return next(records([text], separator)) or [""]


def _holds_measure(text: str) -> bool:
    return any(map(MEASURE.fullmatch, re.split(r'[\s;|,"]+', text)))


def _merit(lines: list[str], separator: str) -> tuple[bool, bool]:
    """Whether most lines get a cell that is a number, and whether they get one width."""
    numeric = sum(any(map(MEASURE.fullmatch, _cut(text, separator))) for text in lines)
    return 2 * numeric > len(lines), _alike(lines, separator) >= _REGULAR * len(lines)


def _alike(lines: list[str], separator: str) -> int:
    return max(Counter(len(_cut(text, separator)) for text in lines).values(), default=0)


def _are_decimal_commas(lines: list[str], places: list[int]) -> bool:
    """As in "128,5 61,5", or in "128,5" below a heading of one word."""
    start = next((i for i in places if re.search(r"\d,\d", lines[i])), None)
    if start is None:
        return False
    above, data = lines[max(start - 1, 0) : start], [lines[i] for i in places if i >= start]
    words = [word for text in above + data for word in re.split(r"[\s/]", text) if "," in word]
    if not all(
        w.count(",") == 1 and re.search(r"\d,\d", w) and MEASURE.fullmatch(w) for w in words
    ):
        return False
    # Pairs of whole numbers under a title would have a comma on every line, and it several words.
    is_one_column = any(
        len(re.sub(r"\(.*", "", text).split()) == 1 or not all("," in row for row in data)
        for text in above
    )
    return is_one_column or all(len(text.split()) > 1 for text in data)


SHEET = ""  # in place of a separator
SKIPPED = "Skipped as titles, remarks or summaries"
MARKED = "Read as data, since a remark starts '# '"
SEPARATOR_ADVICE = f"the character between cells, as in {option(separator=';')}"
_Item = TypeVar("_Item")
_HEAD_ROWS, _HEAD_CELLS, _HEAD_TEXT, _LEAST_HEAD_ROWS = 1000, 200_000, 300_000, 20
_MOST_HEAD_REMARKS = 100_000
_REMARK = re.compile(r"[#!](?!\d)")  # "#1" may name a row
_SURE_REMARK = re.compile(r"#(\s|#)|![A-Za-z]+_")
_SUMMARY = re.compile(
    r"(?i)((grand )?totals?|sum|median|(mean|average)( (plane|pole|line|vector|value))?):?"
)
# Alone, these may be genes or sites.
_BESIDE_SUMMARY = re.compile(r"(?i)(sd|std?\.? ?dev\.?|std|min|max|minimum|maximum|n|count):?")
_DATUM = re.compile(r"(?i)(^|[,;\t])([NS] ?)?[+−-]?\.?\d")  # a number or angle, perhaps mistyped


class Row(NamedTuple):
    line: int
    cells: list[str]

    @property
    def filled(self) -> int:
        return len(self.cells) - self.cells.count("")

    @property
    def is_marked(self) -> bool:
        """Whether it begins as a remark does. So may a header, or a row named "#12"."""
        return self.cells[0].startswith(("#", "!"))

    @property
    def may_summarise(self) -> bool:
        return bool(_SUMMARY.fullmatch(self.cells[0]) or _BESIDE_SUMMARY.fullmatch(self.cells[0]))

    def is_remark(self, width: int) -> bool:
        """Whether it is a remark or a caption, in a table of this width."""
        first, fits = self.cells[0], len(self.cells) == width
        if self.is_marked:
            return not fits or first == "#" or self.filled == 1 or bool(_SURE_REMARK.match(first))
        is_sentence = " " in first and self.filled == 1 and first[0].isalpha()
        return (is_sentence or len(self.cells) < width) and not any(map(_DATUM.search, self.cells))


class Rows(NamedTuple):
    """The rows that are not blank. The table's layout is judged from the first of them."""

    head: list[Row]
    rest: Iterator[Row]
    separator: str
    format: str | None = None  # the one that the file declares, if any

    @property
    def is_spaced(self) -> bool:
        return self.separator in (SPACES, WIDE_SPACES)


@contextmanager
def open_rows(
    path: files.PathOrFile,
    notes: list[str],
    encoding: str | None,
    separator: str | None,
    sheet: str | None,
) -> Iterator[Rows]:
    is_character = isinstance(separator, str) and len(separator) == 1
    if separator is not None and (not is_character or separator in '"\r\n\0'):
        raise TableError(f"separator must be one character, such as ';', got {separator!r}")
    with files.open_bytes(path) as file, ExitStack() as stack:
        if files.start_of(file).startswith(files.WORKBOOK):
            from numpyro_watson.io.workbook import sheet_rows  # openpyxl is slow to import

            cut, separator, declared = sheet_rows(file, sheet, notes), SHEET, None
        else:
            stack.callback(csv.field_size_limit, csv.field_size_limit(files.MAX_LINE_LENGTH))
            as_saved = stack.enter_context(files.text_lines(file, encoding, notes))
            lines = ((number, narrowed(text)) for number, text in as_saved)
            first = _head(lines, lambda n: len(n[1].strip()) * (n[1][:1] not in "#!"), _HEAD_TEXT)
            if (declared := declared_format(first)) != MAGIC and sheet is not None:
                raise TableError(f"the file is no workbook, so leave out {option(sheet=sheet)}")
            if declared:
                cut, separator = declared_rows(declared, chain(first, lines), sheet, notes), "\t"
            else:
                separator = separator or find_separator([text for _, text in first])
                cut = _split(chain(first, lines), separator)
        rows = (Row(line, cells) for line, cells in cut if any(cells))
        if not (head := _head(rows, lambda row: len(row.cells) * (not row.is_marked), _HEAD_CELLS)):
            raise TableError("the file has no rows")
        if separator == SHEET:  # whose rows have no length of their own
            width = max(len(row.cells) for row in head)
            head, rows = [padded(row, width) for row in head], (padded(r, width) for r in rows)
        if margin := _margin(head):
            head, rows = [_inside(row, margin) for row in head], (_inside(r, margin) for r in rows)
        yield Rows(head, rows, separator, declared)


def are_summaries(rows: Iterable[Row]) -> bool:
    """Of consecutive rows that each may summarise the others."""
    return any(_SUMMARY.fullmatch(row.cells[0]) for row in rows)


def usual_width(rows: Iterable[Row]) -> int:
    """The commonest number of cells, and the greatest of those that tie."""
    counts = Counter(len(row.cells) for row in rows)
    return max(counts, key=lambda width: (counts[width], width), default=0)


def padded(row: Row, width: int) -> Row:
    return Row(row.line, row.cells + [""] * lack) if (lack := width - len(row.cells)) > 0 else row


def misfit(row: Row, width: int, least: int) -> str | None:
    """The row's fault, if it has under `least` cells, or a filled one past the last column."""
    if len(row.cells) >= least and not any(row.cells[width:]):
        return None
    return (
        f"line {row.line} has {len(row.cells)} cells, but the table has {width} columns; give "
        "each line as many, and start a remark with '# '"
    )


def without_mark(row: Row, is_spaced: bool) -> Row:
    """A header that was written as a remark, as NumPy writes it."""
    if first := row.cells[0].lstrip("#% \t"):
        return Row(row.line, [first, *row.cells[1:]])
    return Row(row.line, row.cells[1:] or [""]) if is_spaced and row.cells[0] else row


def _margin(head: list[Row]) -> int:
    """The empty columns to the left of the table. A title may stand in them."""
    starts = (next(j for j, cell in enumerate(row.cells) if cell) for row in head if row.filled > 1)
    return min(starts, default=0)


def _inside(row: Row, margin: int) -> Row:
    return row if any(row.cells[:margin]) else Row(row.line, row.cells[margin:])


def _head(items: Iterator[_Item], size_of: Callable[[_Item], int], enough: int) -> list[_Item]:
    """Take enough lines or rows to judge a layout by. Remarks have no size, and do not count."""
    head, count, total = [], 0, 0
    for item in islice(items, _MOST_HEAD_REMARKS):
        head.append(item)
        count, total = count + bool(size := size_of(item)), total + size
        if count >= (_LEAST_HEAD_ROWS if total > enough else _HEAD_ROWS):
            break
    return head


def _split(lines: Iterator[tuple[int, str]], separator: str) -> Iterator[tuple[int, list[str]]]:
    taken: dict[int, str] = {}  # the lines of the record that is being read

    def texts() -> Iterator[str]:
        for number, text in lines:  # a lone quotation mark in a remark opens no cell
            is_remark = not taken and _REMARK.match(text) and text.count('"') % 2
            taken[number] = text.replace('"', "'") if is_remark else text
            yield taken[number]

    try:
        for cells in records(texts(), separator):
            if len(taken) > 1 and _swallows_rows([*taken.values()], separator):
                raise csv.Error
            yield min(taken), cells
            taken.clear()
    except csv.Error:
        fault = "a quotation mark that takes in later lines, as a ditto mark does"
        raise TableError(f"line {min(taken)} has {fault}; write each cell out") from None


def _swallows_rows(lines: list[str], separator: str) -> bool:
    """Whether a record's lines are rows of their own, which a ditto or a stray mark has joined."""
    next(records(lines, separator, strict=True))  # raises if no mark closes the cell properly
    rows = [*records((text.replace('"', "〃") for text in lines if text.strip()), separator)]
    shapes = {tuple(bool(MEASURE.fullmatch(cell.strip("〃"))) for cell in row) for row in rows}
    is_ditto = "〃" in rows[0] and len(rows[0]) == len(rows[1])
    return is_ditto or (len(shapes) == 1 and any(*shapes))
