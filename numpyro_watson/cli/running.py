"""Runs a subcommand: reads the table, fits, writes the files, and turns a fault into one line."""

import atexit
import gc
import os
import sys
import warnings
from argparse import Namespace
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from importlib.util import find_spec
from typing import Any

from numpyro_watson.cli.cache import advice_on_cache, set_cache
from numpyro_watson.cli.saving import check_paths, save_all
from numpyro_watson.cli.terminal import (
    as_flags,
    columns_from_flag,
    printable,
    say,
    unescaped,
    where_from_flag,
)

_INTERRUPTED = 130  # the status that shells give to Ctrl-C
_OBJECTS_BETWEEN_COLLECTIONS = 500_000


def run(arguments: Namespace, matrix: Any = None) -> None:
    """A `matrix` that was read already stands in for the table of `cluster`."""
    if hasattr(sys.stdout, "reconfigure"):  # for names that the terminal cannot show
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        _check_extra(arguments)
        check_paths(arguments)
        with warnings.catch_warnings(), _seldom_collecting():
            warnings.showwarning = partial(_show_warning, set())
            is_sets = arguments.command == "sets"
            save_all(_sets(arguments) if is_sets else _cluster(arguments, matrix))
    except BrokenPipeError:  # as under `| head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        sys.exit("error: the output was closed early")
    except OSError as error:
        cause = f"{error.filename}: {error.strerror}" if error.filename else str(error)
        sys.exit(f"error: {printable(cause)}")
    except (ValueError, MemoryError) as error:
        sys.exit(f"error: {printable(as_flags(str(error))) or 'there is too little memory'}")
    except KeyboardInterrupt:
        print("error: interrupted", file=sys.stderr)
        sys.exit(_INTERRUPTED)


@contextmanager
def _seldom_collecting() -> Iterator[None]:
    """Importing and tracing make many objects that stay alive, and Python's search for garbage
    among them, also at exit, would take a sixth of a cached run."""
    usual = gc.get_threshold()
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    atexit.register(gc.freeze)
    try:
        yield
    finally:
        gc.set_threshold(*usual)


def _show_warning(said: set[str], message: Warning | str, *_: Any, **__: Any) -> None:
    advice = advice_on_cache(str(message))
    if advice not in said:
        say(f"Warning: {advice or message}")
    said.update(filter(None, [advice]))


def _check_extra(arguments: Namespace) -> None:
    needed = ["pandas", "openpyxl", "charset_normalizer"]
    needed += ["platformdirs"] * (not arguments.no_cache) + ["matplotlib"] * bool(arguments.picture)
    if missing := " ".join(name for name in needed if find_spec(name) is None):
        raise ValueError(
            f'the command needs the extra "io"; run: pip install "path/to/numpyro-watson[io]", '
            f"or pip install {missing}"
        )


# Each reads its table before JAX is imported, so that a refusal comes at once.


def read_surveys(arguments: Namespace) -> dict[str, Any]:
    """The orientations of each group of ``--by``, or of the whole table under an empty name."""
    from numpyro_watson.cli.groups import read_groups
    from numpyro_watson.io import read_orientations

    options = {name: getattr(arguments, name) for name in ("unit", "skip_bad_rows")}
    options |= {"columns": columns_from_flag(arguments.columns)}
    options |= {"where": where_from_flag(arguments.where)}
    if arguments.by:
        return _read(read_groups, arguments, by=unescaped(arguments.by), **options)
    return {"": _read(read_orientations, arguments, **options)}


def _sets(arguments: Namespace) -> Any:
    groups = read_surveys(arguments)
    set_cache(not arguments.no_cache)
    from numpyro_watson.cli.sets import report_sets

    return report_sets(groups, arguments)


def _cluster(arguments: Namespace, matrix: Any) -> Any:
    from numpyro_watson.cli.profiles import as_profiles
    from numpyro_watson.io import read_matrix

    if matrix is None:
        names = {n: [*map(unescaped, getattr(arguments, n))] for n in ("drop", "keep", "select")}
        answers = {name: getattr(arguments, name) for name in ("header", "missing_codes")}
        matrix = _read(read_matrix, arguments, **names, **answers)
    profiles = as_profiles(matrix, arguments)
    say("{} rows x {} columns".format(*profiles.x.shape), *map(as_flags, profiles.notes))
    set_cache(not arguments.no_cache)
    from numpyro_watson.cli.cluster import report_groups

    return report_groups(profiles, arguments)


def _read(reader: Callable[..., Any], arguments: Namespace, **options: Any) -> Any:
    options |= {n: getattr(arguments, n) for n in ("sheet", "separator", "decimal", "encoding")}
    options["sheet"] = options["sheet"] and unescaped(options["sheet"])
    return reader(arguments.table, **options)
