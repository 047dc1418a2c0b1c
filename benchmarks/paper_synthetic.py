"""Table 2 of the paper: two clusters of 200 rows at p = 30, one with κ = 3 and one with κ₂."""

import argparse
from functools import partial

import jax
import numpy as np

import numpyro_watson as nw

DIM, ROWS, FIRST_KAPPA = 30, 200, 3.0
# Mean accuracy in %, of diametrical clustering and of the mixture.
PAPER = {
    3: (52.65, 51.65),
    10: (52.75, 54.10),
    20: (57.60, 74.45),
    50: (66.00, 99.50),
    100: (71.20, 100.00),
}
ONE_START = {"init": "random", "num_restarts": 1, "num_swaps": 0}
METHODS = {
    "diametrical": partial(nw.diametrical_clustering, **ONE_START),
    "hard EM": partial(nw.fit_mixture, assignment="hard", **ONE_START),
    "default": nw.fit_mixture,
}


def accuracies(kappa: float, runs: int, methods: list[str]) -> dict[str, np.ndarray]:
    """In %, under the better matching of labels. Each run has a new table, with new axes."""
    truth = np.tile([0, 1], ROWS)
    found: dict[str, list[float]] = {}
    for run in range(runs):
        axes_key, rows_key, fit_key = jax.random.split(jax.random.key(run), 3)
        loc = nw.ProjectiveUniform(DIM).sample(axes_key, (2,))
        law = nw.Watson(loc, np.array([FIRST_KAPPA, kappa]))
        x = law.sample(rows_key, (ROWS,)).reshape(-1, DIM)
        labels = {name: METHODS[name](fit_key, x, 2).predict(x) for name in methods}
        labels["true parameters"] = np.argmax(law.log_prob(x[:, None]), axis=1)
        for name, own in labels.items():
            share = np.mean(np.asarray(own) == truth)
            found.setdefault(name, []).append(100 * max(share, 1 - share))
    return {name: np.array(values) for name, values in found.items()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=50)
    runs = parser.parse_args().runs
    jax.config.update("jax_enable_x64", True)
    print(f"Accuracy in % over {runs} tables: mean ± its standard error (best, worst)")
    for kappa, paper in PAPER.items():
        print(f"κ₂ = {kappa}; the paper's diametrical {paper[0]:.2f} and hard EM {paper[1]:.2f}")
        for name, found in accuracies(kappa, runs, list(METHODS)).items():
            spread = f"{found.std() / np.sqrt(runs):.2f} ({found.max():.2f}, {found.min():.2f})"
            print(f"  {name:16} {found.mean():6.2f} ± {spread}", flush=True)


if __name__ == "__main__":
    main()
