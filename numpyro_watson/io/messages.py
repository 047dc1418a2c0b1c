"""The wording that refusals and notes share."""

from collections.abc import Iterable, Sequence
from typing import Any

_MOST_LISTED = 12
_LONGEST_QUOTED = 60


class TableError(ValueError):
    """The file cannot be read without guessing."""


class BadRowsError(TableError):
    """The rows on these `lines` cannot be read. The message gives the first one's fault."""

    def __init__(self, message: str, lines: Sequence[int] = ()) -> None:
        super().__init__(message)
        self.lines = lines


class DoubtError(TableError):
    """The table has several readings, and each of the `answers` is a value of ``columns``."""

    def __init__(self, doubt: str, answers: Sequence[Any] = ()) -> None:
        advice = f"; say what the columns are, as with {either('columns', answers)}"
        super().__init__(doubt + (advice if answers else ", and no reading fits the values"))
        self.doubt, self.answers = doubt, answers[:_MOST_LISTED]


def option(**given: Any) -> str:
    """A reader's argument, in backticks, by which the command finds it and shows its own flag."""
    ((name, value),) = given.items()
    return "`" + f"{name}={value!r}".replace("`", r"\x60") + "`"


def either(name: str, values: Iterable[Any]) -> str:
    """The choices for one argument."""
    return " or ".join(option(**{name: value}) for value in list(values)[:_MOST_LISTED])


def note(notes: list[str], text: str, items: str) -> None:
    """Add the sentence "text: items." once, unless there are no items."""
    if items and (sentence := f"{text}: {items}.") not in notes:
        notes.append(sentence)


def check_limit(what: str, count: int, limit: int, unit: str) -> None:
    if count > limit:
        raise TableError(f"{what} is over the limit of {limit:,} {unit}")


def quoted(text: str) -> str:
    return repr(text if len(text) <= _LONGEST_QUOTED else text[:_LONGEST_QUOTED] + "…")


def listed(names: Iterable[str], most: int = _MOST_LISTED) -> str:
    return _first_of([quoted(name) for name in names], most)


def on_lines(lines: Iterable[int], most: int = _MOST_LISTED) -> str:
    """As in "lines 1 to 3, 8", or nothing if there are none."""
    own = set(lines)
    runs = zip(*(sorted(n for n in own if n + step not in own) for step in (-1, 1)), strict=True)
    parts = [f"{first}" if first == last else f"{first} to {last}" for first, last in runs]
    return f"line{'s' * (len(own) > 1)} {_first_of(parts, most)}" if own else ""


def _first_of(parts: Sequence[str], most: int) -> str:
    return ", ".join(parts[:most]) + f" and {len(parts) - most} more" * (len(parts) > most)
