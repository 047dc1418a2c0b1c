"""The command ``numpyro-watson``. Nothing slow is imported until its arguments have been read."""

from collections.abc import Sequence

from numpyro_watson.cli.parser import command_parser
from numpyro_watson.cli.running import run


def main(command_line: Sequence[str] | None = None) -> None:
    run(command_parser().parse_args(command_line))
