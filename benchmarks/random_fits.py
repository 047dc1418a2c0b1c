"""Fit many awkward tables with random options, and list each fit that is wrong but not flagged.

Each shape and set of options compiles once, and then fits 20 tables.
"""

import argparse
import sys
import warnings
from collections import Counter
from typing import Any

import jax
import numpy as np
import scipy.sparse

import numpyro_watson as nw
from numpyro_watson.families.registry import FAMILIES

TABLES_PER_PROGRAM = 20
QUIRKS = {
    "none": lambda x, rng: x,
    "repeated rows": lambda x, rng: x[rng.integers(min(len(x), 3), size=len(x))],
    "a zero column": lambda x, rng: x * (np.arange(x.shape[1]) > 0),
    "centred": lambda x, rng: x - x.mean(axis=1, keepdims=True),
    "rounded": lambda x, rng: x.round(1),
    "signs only": lambda x, rng: np.sign(x),
    "any length": lambda x, rng: x * 10.0 ** rng.uniform(-30, 30, (len(x), 1)),
    "uneven columns": lambda x, rng: x * 10.0 ** rng.uniform(-3, 3, x.shape[1]),
    "an outlier": lambda x, rng: np.vstack([rng.normal(size=x.shape[1]), x[1:]]),
}


def pick(rng: np.random.Generator, *choices: Any) -> Any:
    return choices[rng.integers(len(choices))]


def random_table(rng: np.random.Generator, num_rows: int, dim: int) -> np.ndarray:
    """Up to four clusters, each stretched or squeezed along its axis by up to 10⁴."""
    loc = rng.normal(size=(4, dim))
    loc /= np.linalg.norm(loc, axis=1, keepdims=True)
    labels = rng.integers(rng.integers(1, 5), size=num_rows)
    stretch = 10.0 ** (pick(rng, 1, 2, 4) * rng.uniform(-1, 1, (4, 1)))
    x = rng.normal(size=(num_rows, dim))
    x += ((stretch - 1) * loc)[labels] * np.sum(x * loc[labels], axis=1, keepdims=True)
    x = pick(rng, *QUIRKS.values())(x, rng)
    return np.where(x.any(axis=1, keepdims=True), x, 1)


def random_program(rng: np.random.Generator, families: list[str]) -> dict[str, Any]:
    num_rows = pick(rng, 1, 2, 5, 17, 60, 300, 2500, 9000)
    program = {
        "function": pick(rng, "single", "mixture", "mixture", "hmm", "diametrical"),
        "shape": (num_rows, pick(rng, 2, 3, 3, 4, 6, 7, 20, 30, 140 if num_rows < 1000 else 12)),
        "size": int(min(rng.integers(1, 7), num_rows)),
        "form": pick(rng, *["dense"] * 6, "sparse", "chunks"),
        "weighted": pick(rng, False, True),
        "init": pick(rng, "spread", "spread", "random", "labels"),
        "kind": pick(rng, "auto", "auto", "bipolar", "girdle"),
        "method": pick(rng, "exact", "exact", "sra_karp", "bbg"),
        "assignment": pick(rng, "soft", "soft", "hard", "stochastic"),
        "shared_concentration": pick(rng, False, False, True),
        "equal_weights": pick(rng, False, False, True),
        "background": pick(rng, False, False, True),
        "family": pick(rng, *families),
        "rank": pick(rng, None, 1, 2, 5),
    }
    # Replace the choices that the package would refuse.
    family, rank, dim = program["family"], program["rank"], program["shape"][1]
    rank = rank if "angular" in family and rank and rank < dim - 1 else None
    is_full = "watson" not in family and rank is None
    is_too_wide = dim > min(num_rows, 30) if is_full else num_rows <= (rank or 0)
    if is_too_wide or program["function"] == "diametrical":
        family, rank, is_full = "watson", None, False
    if program["form"] == "sparse" and (is_full or "complex" in family):
        program["form"] = "dense"
    if "watson" not in family:
        program |= {"kind": "auto", "method": "exact"}
    if "angular" in family:
        program["shared_concentration"] = False
        program["function"] = program["function"].replace("single", "mixture")
    if (program["function"], program["form"]) == ("hmm", "chunks"):
        program["form"] = "dense"
    return program | {"family": family, "rank": rank}


def fit_one(program: dict[str, Any], rng: np.random.Generator) -> tuple[Any, list[str]]:
    """A fit of a new table, and its faults."""
    x, size = random_table(rng, *program["shape"]), program["size"]
    if "complex" in program["family"]:  # real rows in disguise, or with each part clustered
        x = x + 1j * pick(rng, 0 * x, x[:, ::-1], x * rng.normal(size=x.shape))
        x *= np.exp(2j * np.pi * pick(rng, 0, rng.random((len(x), 1))))
    weight = rng.exponential(size=len(x)) ** pick(rng, 1, 5) if program["weighted"] else None
    if weight is not None:
        weight[size:] *= rng.random(len(x) - size) < 0.8
    forms = {"dense": x, "sparse": scipy.sparse.csr_array(x), "chunks": np.array_split(x, 2)}
    table, key = forms[program["form"]], jax.random.key(rng.integers(2**31))
    init = rng.integers(size, size=len(x)) if program["init"] == "labels" else program["init"]
    options = {"sample_weight": weight, "init": init, "max_iter": pick(rng, 3, 100, 100)}
    law = {name: program[name] for name in ("kind", "method")}
    with warnings.catch_warnings(record=True, action="always") as caught:
        if program["function"] == "hmm":
            law |= {n: program[n] for n in ("family", "rank", "background", "shared_concentration")}
            lengths = np.diff([0, *np.sort(rng.integers(len(x), size=2)), len(x)])
            fit = nw.fit_hmm(key, table, size, lengths=lengths, **options, **law)
        elif program["function"] == "single" and program["family"] == "bingham":
            fit = nw.fit_bingham(table, sample_weight=weight)
        elif program["function"] == "single":
            fit = nw.fit_watson(table, sample_weight=weight, family=program["family"], **law)
        elif program["function"] == "diametrical":
            fit = nw.diametrical_clustering(key, table, size, **options)
        else:
            law |= {n: program[n] for n in ("assignment", "shared_concentration", "equal_weights")}
            law |= {n: program[n] for n in ("family", "rank", "background")}
            fit = nw.fit_mixture(
                key, table, size, min_weight=pick(rng, 0, 0, 0.1), **options, **law
            )
    total = np.sum(getattr(fit, "weights", 1)) + (getattr(fit, "background_weight", None) or 0)
    holds = {
        "not finite": all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(fit)),
        "no unit axes": np.allclose(np.linalg.norm(fit.loc, axis=-1), 1),
        "weights do not sum to one": np.isclose(total, 1),
        "no warning": fit.converged or nw.ConvergenceWarning in [w.category for w in caught],
    }
    if isinstance(fit, nw.HMMFit):
        score = fit.score(table, lengths=lengths, sample_weight=weight)
        slack = 0.01 * (len(x) if weight is None else weight.sum())
        holds["another likelihood"] = fit.degenerate or abs(score - fit.log_likelihood) < slack
        holds["no chain"] = np.allclose(fit.transition.sum(axis=1), 1)
    elif not getattr(fit, "degenerate", True):
        holds["another likelihood"] = has_its_likelihood(fit, x, weight)
    return fit, [fault for fault, is_met in holds.items() if not is_met]


def has_its_likelihood(fit: Any, x: np.ndarray, weight: np.ndarray | None) -> bool:
    """By NumPyro's own mixture, to within the rounding of a residual times κ."""
    log_prob = np.asarray(fit.distribution.log_prob(x / np.linalg.norm(x, axis=1, keepdims=True)))
    weight = np.ones(len(x)) if weight is None else weight
    error = abs(np.average(log_prob, weights=weight) - fit.log_likelihood / weight.sum())
    size = np.abs(fit.concentration).max()
    slack = 100 + size if log_prob.dtype == np.float64 else 4000 + size**0.5 + abs(log_prob).mean()
    return error < 8 * np.finfo(log_prob.dtype).eps * slack


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--programs", type=int, default=50, help="in each precision")
    parser.add_argument("--first", type=int, default=0, help="the first program's number")
    parser.add_argument("--bits", type=int, nargs="+", choices=[32, 64], default=[32, 64])
    parser.add_argument("--families", nargs="+", choices=FAMILIES, default=list(FAMILIES))
    arguments, tally = parser.parse_args(), Counter()
    for bits in arguments.bits:
        jax.config.update("jax_enable_x64", bits == 64)
        for number in range(arguments.first, arguments.first + arguments.programs):
            program = random_program(np.random.default_rng([bits, number]), arguments.families)
            for turn in range(TABLES_PER_PROGRAM):
                fit, faults = fit_one(program, np.random.default_rng([bits, number, turn + 1]))
                tally.update(fits=1, faulty=bool(faults), unconverged=not fit.converged)
                tally.update(degenerate=bool(getattr(fit, "degenerate", False)))
                if faults:
                    print(bits, number, turn, faults, program, flush=True)
            print(f"float{bits} program {number} is done", file=sys.stderr)
            jax.clear_caches()
    print({name: int(number) for name, number in tally.items()})
    sys.exit(bool(tally["faulty"]))


if __name__ == "__main__":
    main()
