"""The evidence from ``select_posterior``, beside its exact value and beside one posterior's time.

Given the labels, a component's axis integrates to Bingham's normaliser, and its κ by quadrature. On
ten rows, that is summed over every labelling. For clusters far apart, the true labelling has all
the mass. The first argument is the folder with household.csv.
"""

import argparse
import subprocess
import sys
import time
import warnings
from pathlib import Path
from typing import Any

import jax
import numpy as np
from numpyro.distributions import Dirichlet, Gamma
from scipy.special import gammaln, logsumexp

import numpyro_watson as nw

enable_x64 = vars(jax if jax.__version_info__ >= (0, 8) else jax.experimental)["enable_x64"]


def log_blocks(
    x: np.ndarray, members: np.ndarray, concentration_prior: Any, loc_prior: Any = None
) -> np.ndarray:
    """The evidence of one component, for the rows counted in each row of `members`."""
    copies = 1 + np.iscomplexobj(x)  # a complex law is a real one whose eigenvalues come in pairs
    x, dim = x / np.linalg.norm(x * np.float64(1), axis=1, keepdims=True), copies * x.shape[1]
    step = min(0.05, 0.5 * (dim * members.sum(axis=1).max()) ** -0.5)
    u = np.arange(step / 2, 14, step)
    u = np.r_[-u, u]
    with enable_x64(True):
        kappa = dim * np.sinh(u)
        u = u[np.asarray(concentration_prior.support(kappa))]
        kappa = dim * np.sinh(u)
        log_prior = np.asarray(concentration_prior.log_prob(kappa)) + np.log(
            dim * np.cosh(u) * step
        )
        of_row = nw.log_bingham_normalizer(np.outer(kappa, np.arange(dim) < copies))
        axis, tau = (x[0], 0.0) if loc_prior is None else (loc_prior.loc, loc_prior.concentration)
        pull, of_axis = float(tau) * np.outer(axis, axis), nw.log_normalizer(dim, float(tau))
        found = []
        for counts in members:
            values = np.linalg.eigvalsh(kappa[:, None, None] * ((x.T * counts) @ x.conj()) + pull)
            each = nw.log_bingham_normalizer(np.tile(values, copies)) - counts.sum() * of_row
            found.append(logsumexp(np.asarray(each - of_axis) + log_prior))
    return np.array(found)


def exact(x: np.ndarray, sizes: Any, **options: Any) -> np.ndarray:
    """The sum over all labellings, for the options of ``select_posterior``."""
    x = np.repeat(x, options.get("sample_weight", 1), axis=0)
    (num_rows, dim), background = x.shape, options.get("background", False)
    dim *= 1 + np.iscomplexobj(x)
    subsets = np.arange(2**num_rows)
    members = (subsets[:, None] >> np.arange(num_rows)) & 1
    prior = options.get("concentration_prior") or nw.ConcentrationPrior(dim, options["kind"])
    blocks, counts = log_blocks(x, members, prior, options.get("loc_prior")), members.sum(axis=1)
    log_area = np.log(2) + dim / 2 * np.log(np.pi) - gammaln(dim / 2)
    is_within, found = subsets[:, None] & subsets == subsets, []
    for size in sizes:
        law = options.get("weights_prior", lambda k: Dirichlet(np.ones(k + background)))(size)
        alphas = np.asarray(law.concentration, float)
        total = np.where(subsets, -np.inf, gammaln(alphas.sum()) - gammaln(alphas.sum() + num_rows))
        for place, alpha in enumerate(alphas):
            own = gammaln(alpha + counts) - gammaln(alpha)
            own += blocks if place < size else -counts * log_area
            total = logsumexp(total[subsets[:, None] ^ subsets] + own, axis=1, b=is_within)
        found.append(total[-1])
    return np.array(found)


def planted(dim: int, size: int, num_rows: int, kappa: float) -> np.ndarray:
    """Caps about orthogonal axes. Row i is in cluster i mod `size`."""
    law = nw.Watson(np.eye(size, dim), kappa)
    return np.asarray(law.sample(jax.random.key(0), (num_rows // size,))).reshape(-1, dim)


def exact_when_apart(x: np.ndarray, size: int) -> float:
    members = np.arange(len(x)) % size == np.arange(size)[:, None]
    labels = gammaln(size) - gammaln(len(x) + size) + gammaln(members.sum(axis=1) + 1).sum()
    blocks = log_blocks(x, members, nw.ConcentrationPrior(x.shape[1]))
    return gammaln(size + 1) + labels + blocks.sum()


def ten_rows() -> dict[str, tuple[np.ndarray, dict[str, Any]]]:
    x = planted(3, 2, 10, 12.0)
    z = nw.ComplexWatson(np.eye(2, 3) + 0j, 15.0).sample(jax.random.key(0), (5,)).reshape(-1, 3)
    own = {
        "kind": "bipolar",
        "background": True,
        "weights_prior": lambda k: Dirichlet(np.r_[np.full(k, 3.0), 0.7]),
        "loc_prior": nw.Watson(np.array([0.6, 0.8, 0.0]), 4.0),
        "concentration_prior": Gamma(3.0, 0.2),
    }
    return {
        "default priors": (x, {"kind": "auto"}),
        "own priors, background": (x, own),
        "counts": (x[:5], own | {"sample_weight": [2, 0, 3, 1, 4]}),
        "complex caps": (np.asarray(z), {"kind": "bipolar", "family": "complex_watson"}),
        "complex, either sign": (np.asarray(z), {"kind": "auto", "family": "complex_watson"}),
    }


def compare(name: str, x: Any, sizes: Any, truth: Any, num_keys: int, **options: Any) -> None:
    found = [
        nw.select_posterior(jax.random.key(key), x, sizes, progress_bar=False, **options)
        for key in range(num_keys)
    ]
    errors = np.array([one.log_evidence - truth for one in found])
    scores = errors / np.array([one.log_evidence_error for one in found])
    print(
        f"{name:24} {errors.size:3} estimates: mean error {errors.mean():6.3f}, largest "
        f"{abs(errors).max():.2f}; over the stated error, RMS {np.sqrt(np.mean(scores**2)):.2f}",
        flush=True,
    )


def first_call(path: Path, call: str) -> float:
    """Seconds in a new process, without the imports."""
    program = (
        "import time, jax, numpy as np, numpyro_watson as nw; key = jax.random.key(0)\n"
        f"x = np.loadtxt({str(path)!r}, delimiter=',', skiprows=1, usecols=(0, 1, 3))\n"
        f"start = time.perf_counter(); nw.{call}, progress_bar=False)\n"
        "print(time.perf_counter() - start)"
    )
    return float(subprocess.check_output([sys.executable, "-W", "ignore", "-c", program]))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--keys", type=int, default=10)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    for name, (x, options) in ten_rows().items():
        sizes = range(1, 5)
        compare(name, x, sizes, exact(x, sizes, **options), arguments.keys, **options)
    for dim, num_rows, kappa in (3, 300, 60.0), (20, 150, 40.0):
        x, start = planted(dim, 3, num_rows, kappa), time.perf_counter()
        chosen = nw.select_posterior(jax.random.key(0), x, range(1, 6), progress_bar=False)
        print(f"three caps at p = {dim}, in {time.perf_counter() - start:.0f} s:\n{chosen}")
        compare(f"three caps at p = {dim}", x, [3], exact_when_apart(x, 3), arguments.keys)
    calls = "select_posterior(key, x, range(1, 7)", "sample_posterior(key, x, 3"
    many, one = (first_call(arguments.folder / "household.csv", call) for call in calls)
    print(f"household: K = 1 to 6 in {many:.1f} s, {many / one:.2f} times one posterior")


if __name__ == "__main__":
    main()
