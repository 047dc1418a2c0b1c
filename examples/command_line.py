"""The options and the error handling that the scripts for a user's table share."""

import argparse
import sys
from collections.abc import Callable
from pathlib import Path

from table_reader import TableError


def run_command(
    parser: argparse.ArgumentParser,
    command_line: list[str] | None,
    run: Callable[[argparse.Namespace], None],
    picture: str,
) -> None:
    """Add the shared options to `parser`, which has a `table`, and call `run` with them all."""
    add = parser.add_argument
    add("--picture", type=Path, default=Path(picture), help=f"default {picture}")
    add("--labels", type=Path, help="also save each row's cluster to this CSV")
    add("--encoding", help="of a file that is not UTF-8 or UTF-16, such as cp1252")
    add("--seed", type=int, default=0, help="for the random starts")
    arguments = parser.parse_args(command_line)
    if arguments.picture.suffix.lower() not in (".png", ".pdf", ".svg"):
        parser.error("--picture must end in .png, .pdf or .svg")
    paths = [
        path.resolve() for path in (arguments.table, arguments.picture, arguments.labels) if path
    ]
    if len(set(paths)) < len(paths):
        parser.error("TABLE, --picture and --labels must be different files")
    sys.stdout.reconfigure(errors="backslashreplace")  # names that the terminal cannot show
    try:
        run(arguments)
    except (TableError, OSError) as error:
        sys.exit(f"error: {error}")
