"""Runs a subcommand: reads the table, fits, writes the files, and turns a fault into one line."""

import atexit
import gc
import os
import re
import sys
import warnings
from argparse import Namespace
from functools import partial
from importlib.util import find_spec
from typing import Any

from numpyro_watson.cli import terminal
from numpyro_watson.cli.saving import check_paths, save_all
from numpyro_watson.cli.terminal import as_flags, printable, say, unescaped

_INTERRUPTED = 130  # the status that shells give to Ctrl-C
_OBJECTS_BETWEEN_COLLECTIONS = 500_000
_MOST_GROUPS = 100


def run(arguments: Namespace, matrix: Any = None) -> None:
    """A `matrix` that was read already stands in for the table of `cluster`."""
    if hasattr(sys.stdout, "reconfigure"):  # for names that the terminal cannot show
        sys.stdout.reconfigure(errors="backslashreplace")
    # Importing and tracing make many objects that stay alive, and Python's search for garbage among
    # them, also at exit, would take a sixth of a cached run.
    usual = gc.get_threshold()
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    atexit.register(gc.freeze)
    try:
        _check_extra(arguments)
        check_paths(arguments)
        with warnings.catch_warnings():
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
    """The orientations of each group of ``--by``, or of the whole table under an empty name.

    A group with a fault that no option mends has that fault instead.
    """
    from numpyro_watson.io.messages import TableError, quoted
    from numpyro_watson.io.orientations import chosen, open_table, orientations_in, values_in

    columns = terminal.columns_from_flag(arguments.columns)
    where, groups = terminal.where_from_flag(arguments.where), dict[str, Any]()
    options = [getattr(arguments, name) for name in ("skip_bad_rows", "unit", "decimal")]
    with open_table(arguments.table, columns, **_file_options(arguments)) as (table, notes):
        if not (by := unescaped(arguments.by or "")):
            return {"": orientations_in(table, notes, where, *options)}
        cells = chosen(table, where, []).cells[table.place_of(by, "--by")]
        if len(values := values_in(cells, with_missing=True)) > _MOST_GROUPS:
            fault = f"--by makes {len(values)} groups, over the limit of {_MOST_GROUPS}"
            raise TableError(f"{fault}; choose some with --where")
        for value in values.values():
            try:
                groups[value] = orientations_in(table, notes, where | {by: [value]}, *options)
            except TableError as error:
                error.args, groups[value] = (f"where {by} is {quoted(value)}, {error}",), error
                if "`" in str(error):  # it offers an option
                    raise
        if all(isinstance(group, TableError) for group in groups.values()):
            raise next(iter(groups.values()))
    return groups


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
        answers = {n: getattr(arguments, n) for n in ("header", "missing_codes", "decimal")}
        options: dict[str, Any] = _file_options(arguments) | names | answers
        matrix = read_matrix(arguments.table, **options)
    profiles = as_profiles(matrix, arguments)
    say("{} rows x {} columns".format(*profiles.x.shape), *map(as_flags, profiles.notes))
    set_cache(not arguments.no_cache)
    from numpyro_watson.cli.cluster import report_groups

    return report_groups(profiles, arguments)


def _file_options(arguments: Namespace) -> dict[str, Any]:
    sheet = arguments.sheet and unescaped(arguments.sheet)
    return {"encoding": arguments.encoding, "separator": arguments.separator, "sheet": sheet}


def set_cache(is_on: bool) -> None:
    """A folder that the user has given to JAX already is left as it is."""
    import jax

    if not is_on:
        jax.config.update("jax_enable_compilation_cache", False)
    elif not jax.config.values["jax_compilation_cache_dir"] and (folder := _private_folder()):
        jax.config.update("jax_compilation_cache_dir", folder)
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


def advice_on_cache(warning: str) -> str | None:
    """JAX writes over no entry, so it would warn in every run of one that a full disk cut short."""
    if not re.match(r"Error (reading|writing) persistent compilation cache entry", warning):
        return None
    import jax

    folder = jax.config.values["jax_compilation_cache_dir"]
    return f"the cache is damaged or its disk is full, which only costs time. Delete {folder}"


def _private_folder() -> str | None:
    """JAX runs what it finds there, so no other user may be able to write to it."""
    import platformdirs

    folder = platformdirs.user_cache_path("numpyro-watson", appauthor=False)
    try:
        folder.mkdir(0o700, parents=True, exist_ok=True)
        status = folder.stat()
        is_shared = os.name == "posix" and (status.st_uid != os.getuid() or status.st_mode & 0o022)
        if is_shared or not os.access(folder, os.W_OK):
            raise PermissionError("it is not yours alone to write to")
    except OSError as error:
        say(f"Warning: compiled programs are not kept in {folder}: {error.strerror or error}.")
        return None
    return str(folder)
