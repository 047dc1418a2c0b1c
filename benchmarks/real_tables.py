"""Compare the default fit with the best that the R package watson found on three public tables.

The folder holds household.csv, fibroblast.csv, yeast_cell_cycle.csv and r_watson_fits.csv;
docs/validation.md describes them. The exit status is 1 if a fit is degenerate or falls short by
more than 0.01 a row.
"""

import argparse
from functools import partial
from pathlib import Path

import jax
import numpy as np
import pandas as pd

import numpyro_watson as nw

SHORTFALL_PER_ROW = 0.01
BEST_EXPLAINED_VARIANCE = 0.740276  # of the EEG table, from pycrostates 0.6.1


def read_table(folder: Path, name: str) -> np.ndarray:
    table = pd.read_csv(folder / f"{name}.csv")
    if name == "household":
        return table[["housing", "food", "service"]].to_numpy(float)
    values = table.iloc[:, 1:].fillna(0).to_numpy(float)
    return np.log(values) if name == "fibroblast" else values


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--keys", type=int, default=20, help="random keys to try for each fit")
    parser.add_argument("--float32", action="store_true")
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", not arguments.float32)
    keys = [jax.random.key(seed) for seed in range(arguments.keys)]

    all_reached = True
    print("table             K   R's best  our worst   our best  reached  largest |κ|")
    for target in pd.read_csv(arguments.folder / "r_watson_fits.csv").itertuples():
        x = read_table(arguments.folder, target.data)
        fits = [nw.fit_mixture(key, x, target.num_components) for key in keys]
        ours = np.array([fit.log_likelihood for fit in fits])
        regular = ~np.array([fit.degenerate for fit in fits])
        reached = regular & (ours >= target.log_likelihood - SHORTFALL_PER_ROW * len(x))
        all_reached &= reached.all()
        print(
            f"{target.data:17} {target.num_components} {target.log_likelihood:10.2f}"
            f" {ours.min():10.2f} {ours.max():10.2f} {reached.sum():5}/{len(keys)}"
            f" {max(np.abs(fit.concentration).max() for fit in fits):12.4g}"
        )

    x = read_table(arguments.folder, "fibroblast")
    centred = x - x.mean(axis=1, keepdims=True)
    fits = [nw.fit_mixture(key, centred, 5) for key in keys]
    bipolar = sum(bool(~fit.degenerate & (fit.concentration > 0).all()) for fit in fits)
    print(
        f"row-centred fibroblast, K = 5: bipolar and not degenerate for {bipolar}/{len(keys)} keys"
    )

    if (path := arguments.folder / "eeg_peaks.csv").exists():
        x = np.loadtxt(path, delimiter=",")
        fit = partial(nw.diametrical_clustering, x=x, num_clusters=4, sample_weight=(x**2).sum(1))
        found = np.array([fit(jax.random.key(seed)).homogeneity for seed in range(100)])
        near = np.sum(found > BEST_EXPLAINED_VARIANCE - 1e-4)
        print(f"EEG, four maps: within 1e-4 of {BEST_EXPLAINED_VARIANCE} for {near}/100 keys")
    return int(not all_reached or bipolar < len(keys))


if __name__ == "__main__":
    raise SystemExit(main())
