"""Find the sets in a field table of joints, faults or lineations.

TABLE needs two columns in degrees, headed "dip direction" and "dip", "strike" and "dip" (right-hand
rule), or "trend" and "plunge". With no TABLE, this reads simulated_joints.csv.
"""

import argparse
import re
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd
from command_line import run_command
from matplotlib.figure import Figure
from table_reader import EMPTY, TableError, matches, read_table, to_numbers

import numpyro_watson as nw
from numpyro_watson import plot

MIN_ROWS_PER_SET = 5  # fewer readings can agree by chance, the more so once they are rounded
HEADINGS = {
    "dip direction": "dipdir(ection)?|dipazimuth|ddir",
    "strike": "strike(rhr)?",
    "dip": "dip(angle)?",
    "trend": "trend",
    "plunge": "plunge",
}


class Convention(NamedTuple):
    columns: tuple[str, str]
    meaning: str
    to_axes: Callable
    to_angles: Callable


# In order of preference, for a table that has more than one pair.
CONVENTIONS = [
    Convention(("dip direction", "dip"), "planes", nw.from_dip_direction, nw.to_dip_direction),
    Convention(
        ("strike", "dip"), "planes, by the right-hand rule", nw.from_strike_dip, nw.to_strike_dip
    ),
    Convention(("trend", "plunge"), "lines", nw.from_trend_plunge, nw.to_trend_plunge),
]


def find_columns(headings: list[str]) -> tuple[Convention, list[int]]:
    plain = [re.sub(r"deg(rees)?|[^a-z]", "", heading.lower()) for heading in headings]
    places = {
        name: [j for j, heading in enumerate(plain) if re.fullmatch(pattern, heading)]
        for name, pattern in HEADINGS.items()
    }
    for convention in CONVENTIONS:
        first, second = (places[name] for name in convention.columns)
        if first and second:
            if len(first + second) > 2:
                raise TableError(f"two columns are headed {' or '.join(convention.columns)}")
            return convention, first + second
    wanted = ", or ".join(" and ".join(convention.columns) for convention in CONVENTIONS)
    raise TableError(f"the columns are headed {headings}, but there must be {wanted}")


def read_angles(path: Path, encoding: str | None = None) -> tuple[pd.DataFrame, Convention, list]:
    """The two columns by line number, their convention, and notes of what was assumed."""
    notes: list[str] = []
    cells = read_table(path, notes, encoding)
    cells = cells.iloc[:, ~matches(cells, EMPTY).all(axis=0)]
    convention, places = find_columns(list(cells.columns))
    cells = cells.iloc[:, places]
    notes.append(f"{' and '.join(map(repr, cells.columns))} are read as {convention.meaning}.")
    angles = pd.DataFrame(to_numbers(cells, notes), cells.index, convention.columns)
    if len(gaps := angles.index[angles.isna().any(axis=1)]):
        notes.append(f"{len(gaps)} rows lack an angle and are left out, first line {gaps[0]}.")
    angles = angles.dropna()
    for name, top in zip(convention.columns, (360, 90), strict=True):
        for line, value in angles[name][~angles[name].between(0, top)].items():
            raise TableError(f"line {line}: a {name} of {value:g} is not from 0 to {top}")
    if len(angles) < MIN_ROWS_PER_SET:
        raise TableError(f"a set needs {MIN_ROWS_PER_SET} rows, but the table has {len(angles)}")
    return angles, convention, notes


def run(arguments: argparse.Namespace) -> None:
    angles, convention, notes = read_angles(arguments.table, arguments.encoding)
    x = convention.to_axes(*angles.to_numpy().T)
    print(f"{len(x)} rows from {arguments.table.name}", *notes, sep="\n")
    print(f"Bingham's test of uniformity: p = {nw.bingham_test(x).p_value:.2g}", flush=True)

    most = len(x) // MIN_ROWS_PER_SET
    candidates = arguments.sets or range(1, min(most, 6) + 1)
    if not 1 <= min(candidates) <= max(candidates) <= most:
        raise TableError(f"--sets must be from 1 to {most} for so many rows")
    key, least = jax.random.key(arguments.seed), (MIN_ROWS_PER_SET - 0.5) / len(x)
    selection = nw.select_mixture(key, x, candidates, kind="bipolar", min_weight=least)
    fit = selection.best
    labels, (error, cone) = np.asarray(fit.predict(x)), nw.uncertainty(x, fit)
    names = [f"set {k + 1}" for k in range(len(fit.weights))]
    columns = {
        "rows": np.bincount(labels, minlength=len(names)),
        **dict(zip(convention.columns, convention.to_angles(fit.loc), strict=True)),
        "95% cone": cone,
        "kappa": fit.concentration,
        "its standard error": error,
    }
    sets = pd.DataFrame({name: np.asarray(values) for name, values in columns.items()}, names)
    print("", sets[np.asarray(fit.weights) > 0].to_string(float_format="%.1f"), sep="\n")

    figure = Figure(figsize=(11, 6.5), layout="constrained")
    panels = figure.subplot_mosaic("AB;AC", width_ratios=(2, 1))
    plot.contours(x, ax=panels["A"])
    plot.stereonet(x, fit, names=names, ax=panels["A"])
    panels["A"].set_title(arguments.table.name, parse_math=False)
    plot.scores(selection, ax=panels["B"])
    plot.quantiles(x, fit, names=names, ax=panels["C"]).get_legend().remove()
    figure.savefig(arguments.picture, dpi=100, bbox_inches="tight")
    print(f"\nSaved {arguments.picture}")
    if arguments.labels:
        chance = np.max(fit.responsibilities(x), axis=1)
        table = angles.assign(set=labels + 1, probability=np.asarray(chance, float).round(3))
        table.to_csv(arguments.labels, index_label="line")
        print(f"Saved {arguments.labels}")


def main(command_line: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    simulated = Path(__file__).with_name("simulated_joints.csv")
    parser.add_argument("table", nargs="?", type=Path, default=simulated, metavar="TABLE")
    parser.add_argument("--sets", type=int, nargs="+", metavar="K", help="default: 1 to 6, by BIC")
    run_command(parser, command_line, run, "joint_sets.png")


if __name__ == "__main__":
    main()
