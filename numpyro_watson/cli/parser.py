"""The command's arguments, and its help."""

import argparse
from pathlib import Path
from typing import NoReturn

import numpyro_watson

PICTURE_FORMATS = (".png", ".svg", ".pdf")
DEFAULT_GROUPS = 6
BLIND_ZONE = 15.0  # degrees


class Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"error: {message}; see {self.prog} --help\n")


def command_parser() -> Parser:
    parser = Parser(
        prog="numpyro-watson",
        description="Cluster axial data, from a table as it was saved: text, .xlsx or .gz.",
    )
    version = f"%(prog)s {numpyro_watson.__version__}"
    parser.add_argument("--version", action="version", version=version)
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for name, add_options, summary in [
        ("sets", add_sets_options, "find the sets and folds among planes or lines"),
        ("cluster", add_cluster_options, "group rows, such as genes, by correlation of any sign"),
    ]:
        command = commands.add_parser(name, help=summary, description=summary.capitalize() + ".")
        command.add_argument("table", type=Path, metavar="TABLE")
        add_options(command)
    return parser


def add_sets_options(parser: Parser) -> None:
    parser.set_defaults(command="sets")
    add = parser.add_argument_group("the model; the rows make any choice not given").add_argument
    add("--sets", type=int, nargs="+", metavar="K", help="numbers to try; by default, the peaks'")
    add("--shape", choices=("round", "oval"), help="Watson or Bingham sets; a fold is oval")
    add("--background", action=argparse.BooleanOptionalAction, help="allow rows of no set")
    add = parser.add_argument_group("Terzaghi's correction").add_argument
    line = "the line along which the planes were sampled"
    add("--scanline", "--borehole", type=float, nargs=2, metavar=("TREND", "PLUNGE"), help=line)
    zone = f"a plane nearer to that line is weighted as if at this angle; default {BLIND_ZONE:g}"
    add("--blind-zone", type=float, metavar="DEGREES", help=zone)
    add = _add_shared_options(parser, "set", "the net").add_argument
    columns = "what each column is, in order, with - for one to pass over, as in: - dip 'dip "
    columns += "direction'. Or by heading, as in: 'dip direction=azimuth' count="
    add("--columns", nargs="+", metavar="MEANING", help=columns)
    add("--unit", choices=("degrees", "radians", "gons"), help="of the angles")
    add("--skip-bad-rows", action="store_true", help="leave out and name rows that cannot be read")
    add = parser.add_argument_group("choosing rows").add_argument
    where = "read only such rows; repeat it for more headings, or for more values of one"
    add("--where", action="append", metavar="HEADING=VALUE", help=where)
    add("--by", metavar="HEADING", help="give a result and a net for each value in this column")


def add_cluster_options(parser: Parser) -> None:
    parser.set_defaults(command="cluster")
    add = parser.add_argument_group("the model").add_argument
    choice = f"default {DEFAULT_GROUPS}; BIC chooses among several"
    add("--groups", type=int, nargs="+", metavar="K", help=choice)
    add("--log", action="store_true", help="take logarithms first, as for ratios")
    add("--pseudocount", type=float, metavar="C", help="take logarithms after adding C to counts")
    add("--no-centre", action="store_true", help="keep each row's mean")
    add("--transpose", action="store_true", help="group the columns")
    add = _add_shared_options(parser, "group", "a heat map").add_argument
    names: dict = {"nargs": "+", "action": "extend", "default": [], "metavar": "NAME"}
    add("--drop", help="columns or rows to leave out", **names)
    add("--keep", help="columns that are data, though they look like annotations", **names)
    add("--select", help="keep only the columns that match, as in 'TPM *'", **names)
    add("--missing-codes", action=argparse.BooleanOptionalAction, help="read -999 as missing")
    add("--header", action=argparse.BooleanOptionalAction, help="the first line is headings")


def _add_shared_options(parser: Parser, cluster: str, picture: str) -> argparse._ArgumentGroup:
    """Returns the group for options of reading."""
    add = parser.add_argument_group("files to write").add_argument
    add("--picture", type=Path, metavar="FILE", help=f"{picture}, as PNG, SVG or PDF")
    add("--csv", type=Path, metavar="FILE", help=f"the table of {cluster}s")
    add("--labels", type=Path, metavar="FILE", help=f"a CSV of the rows, each with its {cluster}")
    reading = parser.add_argument_group("reading; a refusal says which of these it needs")
    add = reading.add_argument
    add("--sheet", metavar="NAME", help="of a workbook")
    add("--separator", type=_separator, metavar="MARK", help="between cells; or tab, or space")
    add("--decimal", choices=(".", ","), metavar="MARK", help=". or ,")
    add("--encoding", metavar="NAME", help="if not UTF-8, UTF-16 or Windows-1252")
    add = parser.add_argument
    add("--seed", type=_seed, default=0, help="for the random starts")
    add("--no-cache", action="store_true", help="keep no compiled programs in the user's cache")
    return reading


def _separator(text: str) -> str:
    return {"tab": "\t", "\\t": "\t", "space": " "}.get(text, text)


def _seed(text: str) -> int:
    if not text.removeprefix("-").isdecimal() or abs(int(text)) >= 2**63:
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number of up to 18 digits")
    return int(text)
