"""How often the default call reaches the likelihood of the parameters that made the data.

Each problem has random axes, 2 to 10 components with unequal weights, and both signs of κ. The R
package watson gets the same tables, if Rscript finds it. R's default call makes one random start,
so R is also given as many starts as fit in the time of our call, with and without its compiling.

With --real, the tables are long real ones, and the aim is the best optimum that any run has found.
"""

import argparse
import time
import warnings
from functools import partial
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
import r_watson
from long_tables import CASES
from timing import seconds
from workloads import log_likelihood

import numpyro_watson as nw

DIMS = (3, 5, 10, 30, 100)
NUM_ROWS = {3: 3000, 5: 3000, 10: 4000, 30: 6000, 100: 12_000}


class Problem(NamedTuple):
    x: np.ndarray
    concentration: np.ndarray
    log_likelihood: float


def draw_problem(seed: int) -> Problem:
    """Weights differ up to fivefold. κ/p is log-uniform, from 1.5 to 30 or from −3 to −60."""
    rng = np.random.default_rng(seed)
    dim, size = DIMS[seed % len(DIMS)], int(rng.integers(2, 11))
    weights = rng.uniform(1, 5, size)
    weights /= weights.sum()
    loc = rng.normal(size=(size, dim))
    loc /= np.linalg.norm(loc, axis=1, keepdims=True)
    is_girdle = np.r_[False, True, rng.random(size - 2) < 0.35]
    kappa = dim * np.where(is_girdle, -3, 1.5) * 20 ** rng.random(size)
    labels = rng.choice(size, NUM_ROWS[dim], p=weights)
    x = np.asarray(nw.Watson(loc[labels], kappa[labels]).sample(jax.random.key(seed)))
    return Problem(x, kappa, log_likelihood(x, weights, loc, kappa))


def r_hits(problem: Problem, seed: int, budgets: list[float]) -> list[bool]:
    """Whether R reaches the planted likelihood in one start, and within each budget of seconds."""
    x, kappa, planted = problem
    goal = planted + len(x) * float(nw.log_normalizer(x.shape[1], 0.0))  # R omits the sphere's area
    fits = r_watson.repeated_fits(x, len(kappa), seed, max(budgets), goal + 1)
    hits = [fit.seconds for fit in fits if log_likelihood(x, *fit[1:]) >= planted]
    one_start = fits[0].seconds if fits else 0  # or the first that did not stop with an error
    return [min(hits, default=np.inf) <= max(one_start, budget) for budget in [0, *budgets]]


def real_tables(folder: Path, num_keys: int) -> None:
    """The default call, beside twice as many plain runs from random labels on all the rows."""
    print(f"{'table':32}{'rows':>7}{'best known':>14}{'default':>9}{'plain':>9}{'worst':>10}")
    for name, case in CASES.items():
        default = np.array([case.score(folder, seed) for seed in range(num_keys)])
        plain = np.array([case.from_random_labels(folder, seed) for seed in range(2 * num_keys)])
        best = max(*default, *plain)
        hits = (f"{np.sum(s > best - case.margin)}/{len(s)}" for s in (default, plain))
        cells = "".join(f"{cell:>9}" for cell in hits) + f"{default.min() - best:10.3g}"
        print(f"{name:32}{len(case.table(folder)):7}{best:14.7g}{cells}", flush=True)
        jax.clear_caches()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", type=int, default=100)
    parser.add_argument("--dims", type=int, nargs="+", choices=DIMS, default=DIMS)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--float32", action="store_true")
    parser.add_argument("--without-r", action="store_true")
    parser.add_argument("--real", type=Path, metavar="FOLDER", help="holds eeg_recording.npz")
    parser.add_argument("--keys", type=int, default=20, help="for each real table")
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", not arguments.float32)
    warnings.simplefilter("ignore", nw.ConvergenceWarning)
    if arguments.real:
        warnings.simplefilter("ignore")
        return real_tables(arguments.real, arguments.keys)
    has_r = not arguments.without_r and r_watson.describe() is not None

    seeds = range(arguments.first_seed, arguments.first_seed + arguments.problems)
    print(
        "   p  problems  ours" + "  R: one start, in our compiled time, in our first call's" * has_r
    )
    for dim in arguments.dims:
        hits, compiling = [], {}
        for seed in (seed for seed in seeds if DIMS[seed % len(DIMS)] == dim):
            x, kappa, planted = problem = draw_problem(seed)
            call = partial(nw.fit_mixture, jax.random.key(seed), x, len(kappa))
            began = time.perf_counter()
            fit = jax.block_until_ready(call())
            first = time.perf_counter() - began
            theirs = []
            if has_r:  # problems of one shape share a program, so only the first of them compiles
                compiled = seconds(call) if len(kappa) not in compiling else first
                wait = compiled + compiling.setdefault(len(kappa), first - compiled)
                theirs = r_hits(problem, seed, [compiled, wait])
            hits.append([bool(fit.log_likelihood >= planted and not fit.degenerate), *theirs])
        print(f"{dim:4} {len(hits):9}", *(f"{n:5}" for n in np.sum(hits, axis=0)), flush=True)
        jax.clear_caches()


if __name__ == "__main__":
    main()
