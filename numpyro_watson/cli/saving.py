"""Writes the command's files: all of them whole, or none."""

import csv
import os
import re
import shutil
import uuid
from argparse import Namespace
from collections.abc import Callable, Iterable, Mapping, Sequence
from itertools import chain, combinations
from pathlib import Path
from typing import Any

from numpyro_watson.cli.parser import PICTURE_FORMATS
from numpyro_watson.cli.terminal import say

Writer = Callable[[Path], None]
_SIGNED_NUMBER = r"[+-](([0-9]+[.,]?[0-9]*|[.,][0-9]+)([eE][+-]?[0-9]+)?)?(;|\Z)"
# A spreadsheet runs a cell that starts so as a formula, unless an apostrophe marks it as text. One
# that splits at semicolons or tabs sees no quotation marks, and starts a cell after each of those.
_FORMULA = re.compile(
    rf"""(?<![^;\t\r\n])(?=(?:"|[^\S\t\r\n])*+[=+@＝＋－＠-])(?!{_SIGNED_NUMBER})|\A(?=[\t\r])"""
)


def check_paths(arguments: Namespace) -> None:
    """Refuse at once what would fail, or destroy a file, after the fit."""
    if arguments.picture and arguments.picture.suffix.lower() not in PICTURE_FORMATS:
        raise ValueError("--picture must end in .png, .svg or .pdf")
    outputs = {f"--{name}": getattr(arguments, name) for name in ("picture", "csv", "labels")}
    outputs = {flag: path for flag, path in outputs.items() if path}
    inputs = {"TABLE": arguments.table} if arguments.table else {}
    for (first, a), (second, b) in combinations((inputs | outputs).items(), 2):
        if _real(a) == _real(b) or (
            _real(a).exists() and _real(b).exists() and _real(a).samefile(_real(b))
        ):
            raise ValueError(f"{first} and {second} must be different files")
    for flag, path in outputs.items():
        if _real(path).is_dir():
            raise ValueError(f"{flag} must be a file, but {path} is a folder")
        if _is_device(path):
            continue
        if not (folder := _real(path).parent).is_dir():
            raise ValueError(f"{flag} is in the folder {folder}, which does not exist")
        if not all(os.access(p, os.W_OK) for p in (folder, _real(path)) if p.exists()):
            raise ValueError(f"{flag} is {path}, which you may not write")


def save_all(writers: Mapping[Path, Writer]) -> None:
    """Each is written beside its place, and moved there once all are complete.

    If one cannot be moved, as when a spreadsheet holds the old file open, those that were already
    moved are put back as they were.
    """
    drafts = {path: _beside(path) for path in writers if not _is_device(path)}
    backups, moved = {path: _beside(path) for path in drafts if _real(path).exists()}, []
    try:
        for path, write in writers.items():
            write(drafts.get(path, path))
        for path, draft in drafts.items():
            if path in backups:
                shutil.copymode(_real(path), draft)
                shutil.copy2(_real(path), backups[path])
            draft.replace(_real(path))
            moved.append(path)
    except BaseException as error:
        for done in moved:
            # A backup that cannot be put back is not removed.
            backups.pop(done).replace(_real(done)) if done in backups else _real(done).unlink()
        if isinstance(error, OSError) and path in drafts:
            advice = "; close it if it is open" * isinstance(error, PermissionError)
            cause = f"{error.strerror or error}{advice}. No file was changed"
            raise OSError(error.errno, cause, str(path)) from None
        raise
    finally:
        for spare in (*drafts.values(), *backups.values()):
            spare.unlink(missing_ok=True)
    if drafts:
        say("", *(f"Saved {path}" for path in drafts))


def _beside(path: Path) -> Path:
    return _real(path).with_name(f".{uuid.uuid4().hex}{path.suffix}")


def _real(path: Path) -> Path:
    return Path(os.path.realpath(os.path.expanduser(path)))


def _is_device(path: Path) -> bool:
    """Such as /dev/stdout or a pipe, which can only be written in place."""
    is_stream = str(path).startswith(("/dev/std", "/dev/fd/"))  # which may lead to a plain file
    return is_stream or (path.exists() and not path.is_file())


def csv_writer(headings: Sequence[str], rows: Iterable[Sequence[Any]]) -> Writer:
    def write(path: Path) -> None:
        with path.open("a", newline="", encoding="utf-8") as file:
            csv.writer(file).writerows(map(_as_cell, row) for row in chain([headings], rows))

    return write


def table_writer(table: Any) -> Writer:
    """Of a data frame, without its index."""
    return csv_writer(list(table.columns), table.itertuples(index=False, name=None))


def with_columns(table: Any, **added: Any) -> Any:
    """The file's own columns, and then ours, under headings that it has not used."""
    table = table.copy(deep=False)
    for name, values in added.items():
        heading = name
        while heading in table.columns:
            heading = f"new {heading}"
        if heading != name:
            say(f"The table has a column {name!r} of its own, so the labels' is {heading!r}.")
        table.insert(table.shape[1], heading, values)
    return table


def _as_cell(value: Any) -> str:
    if isinstance(value, float):
        return "" if value != value else repr(float(value)).removesuffix(".0")
    return "" if value is None else _FORMULA.sub("'", str(value))
