"""How often BIC finds three sets, and how well each model predicts held-out rows of surveys."""

import argparse
import itertools
import warnings
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd
from joint_surveys import OVAL, ROUND, Survey, draw

import numpyro_watson as nw

MODELS = [
    {"family": family, "background": background}
    for family, background in itertools.product(("watson", "bingham"), (False, True))
]
SURVEYS = {
    "oval sets": Survey(OVAL),
    "round sets, a quarter scattered": Survey(ROUND, 0.25),
    "both": Survey(OVAL, 0.25),
}
NUM_FOLDS = 3


def chosen(x: np.ndarray, seed: int, model: dict[str, Any]) -> nw.MixtureFit:
    return nw.select_mixture(jax.random.key(seed), x, range(1, 7), **model).best


def held_out(x: np.ndarray, size: int, seed: int, model: dict[str, Any]) -> float:
    """The mean log-density of each fold under the fit to the others."""
    folds = np.random.default_rng(seed).permutation(len(x)) % NUM_FOLDS
    scores = [
        nw.fit_mixture(jax.random.key(seed), x[folds != k], size, **model).log_prob(x[folds == k])
        for k in range(NUM_FOLDS)
    ]
    return float(np.concatenate(scores).mean())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", type=Path, help="CSV: dip direction, dip")
    parser.add_argument("--trials", type=int, default=30)
    parser.add_argument("--splits", type=int, default=20)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")

    print(f"{'':36}   Watson    + background    Bingham    + background")
    for name, survey in SURVEYS.items() if arguments.trials else ():
        tables = [draw(survey, seed)[0] for seed in range(arguments.trials)]
        sizes = [[len(chosen(x, i, model).loc) for i, x in enumerate(tables)] for model in MODELS]
        print(f"{name:36}", *(f"{own.count(3):9}/{len(own)}" for own in sizes), flush=True)
    for path in arguments.tables:
        table = pd.read_csv(path)
        x = np.asarray(nw.from_dip_direction(table["dip direction"], table["dip"]))
        cells = []
        for model in MODELS:
            size = len(chosen(x, 0, model).loc)
            score = np.mean([held_out(x, size, seed, model) for seed in range(arguments.splits)])
            cells.append(f"{score:9.3f}, {size}")
        print(f"{path.stem:36}", *cells, flush=True)


if __name__ == "__main__":
    main()
