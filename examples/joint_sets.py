"""Find the sets in a field table: `numpyro-watson sets`, with a table of its own.

With no TABLE, this reads simulated_joints.csv.
"""

from pathlib import Path

from numpyro_watson.cli.parser import Parser, add_sets_options
from numpyro_watson.cli.running import run


def main(command_line: list[str] | None = None) -> None:
    parser = Parser(description=__doc__)
    simulated = Path(__file__).with_name("simulated_joints.csv")
    parser.add_argument("table", nargs="?", type=Path, default=simulated, metavar="TABLE")
    add_sets_options(parser)
    parser.set_defaults(picture=Path("joint_sets.png"))
    run(parser.parse_args(command_line))


if __name__ == "__main__":
    main()
