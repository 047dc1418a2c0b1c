"""Time one EM iteration beside a plain NumPy EM and, if Rscript finds it, the R package watson.

All three start from the same labels, in float64, with either sign of κ allowed. An iteration's time
is the difference between a long run and a short one over the iterations between them, so that
set-up and compilation cancel. Each run's time is the least of several, taken in turn.
"""

import argparse
import time
from collections.abc import Callable
from functools import partial

import jax
import numpy as np
import numpy_em
import r_watson
from workloads import WORKLOADS, draw

import numpyro_watson as nw

Timed = tuple[float, float]  # seconds, log-likelihood
SHORT = 10
LONG = {"small": 210, "tall": 40, "mid": 40, "wide": 30}


def timed(fit: Callable[[], nw.MixtureFit | numpy_em.Fit]) -> Timed:
    began = time.perf_counter()
    log_likelihood = float(fit().log_likelihood)
    return time.perf_counter() - began, log_likelihood


def time_ours(x: np.ndarray, labels: np.ndarray, num_iter: int) -> Timed:
    key, size = jax.random.key(0), labels.max() + 1
    return timed(partial(nw.fit_mixture, key, x, size, init=labels, max_iter=num_iter, tol=0))


def time_numpy(x: np.ndarray, labels: np.ndarray, num_iter: int) -> Timed:
    return timed(partial(numpy_em.fit_mixture, x, labels, num_iter))


def race(name: str, runners: dict[str, Callable[..., Timed]], repeats: int) -> None:
    x, labels = draw(WORKLOADS[name])
    first_call, _ = time_ours(x, labels, SHORT)
    best = {(who, length): (np.inf, np.nan) for who in runners for length in (SHORT, LONG[name])}
    for _ in range(repeats):
        for who, length in best:
            best[who, length] = min(best[who, length], runners[who](x, labels, length))

    def per_iteration(who: str) -> float:
        return (best[who, LONG[name]][0] - best[who, SHORT][0]) / (LONG[name] - SHORT)

    our_seconds, our_log_likelihood = best["ours", LONG[name]]
    for who in runners:
        seconds, log_likelihood = best[who, LONG[name]]
        print(
            f"{name:8} {who:9} {1000 * per_iteration(who):12.3f}"
            f" {per_iteration(who) / per_iteration('ours'):7.1f} {seconds:11.3f}"
            f" {seconds / our_seconds:7.1f} {(log_likelihood - our_log_likelihood) / len(x):+17.1e}"
        )
    print(f"{name:8} compiling took {first_call - best['ours', SHORT][0]:.1f} s", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--workloads", nargs="+", choices=WORKLOADS, default=list(WORKLOADS))
    parser.add_argument("--repeats", type=int, default=3)
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)

    runners = {"ours": time_ours, "NumPy": time_numpy}
    if r_version := r_watson.describe():
        runners["R watson"] = r_watson.time_fit
    print(f"JAX {jax.__version__}, NumPy {np.__version__}, R: {r_version or 'watson not found'}")
    print("workload program   ms/iteration  × ours long run, s  × ours log-lik − ours, a row")
    for name in arguments.workloads:
        race(name, runners, arguments.repeats)


if __name__ == "__main__":
    main()
