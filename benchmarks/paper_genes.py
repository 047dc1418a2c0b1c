"""Table 3 of the paper: homogeneity and separation on the yeast and fibroblast tables.

The folder holds fibroblast.csv and yeast_cell_cycle.csv; docs/validation.md describes them. The
paper's third table, Rosetta, is not run.
"""

import argparse
from pathlib import Path

import jax
import numpy as np
from paper_synthetic import METHODS
from real_tables import read_table

import numpyro_watson as nw

RUNS = 10
# Mean homogeneity of diametrical clustering and of the mixture.
PAPER = {
    ("yeast_cell_cycle", 4): (0.38, 0.37),
    ("yeast_cell_cycle", 6): (0.41, 0.41),
    ("fibroblast", 2): (0.70, 0.70),
    ("fibroblast", 5): (0.78, 0.76),
}


def main(command_line: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    folder = parser.parse_args(command_line).folder
    print(f"Mean (least, greatest) of {RUNS} runs. Rosetta is not run.")
    for (table, size), paper in PAPER.items():
        x = read_table(folder, table)
        print(f"{table}, K = {size}; the paper's homogeneity {paper[0]:.2f} and {paper[1]:.2f}")
        for name, method in METHODS.items():
            # The scores measure closeness to an axis, which means nothing for a girdle.
            options = {} if name == "diametrical" else {"kind": "bipolar"}
            scores = []
            for run in range(RUNS):
                fit = method(jax.random.key(run), x, size, **options)
                labels = fit.predict(x)
                scores.append([nw.homogeneity(x, labels, fit.loc), nw.separation(labels, fit.loc)])
            cells = (f"{v.mean():.4f} ({v.min():.3f}, {v.max():.3f})" for v in np.array(scores).T)
            print("  {:12} homogeneity {}  separation {}".format(name, *cells), flush=True)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
