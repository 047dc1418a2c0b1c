"""Times of compiled calls beside another checkout's. They take turns, so noise hits both alike."""

import argparse
import os
import subprocess
import sys
import warnings
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any

import jax
import numpy as np
from em_speed import EXTRA, from_labels, table
from long_tables import CASES
from timing import seconds
from workloads import WORKLOADS

import numpyro_watson as nw

NAMES = [f"{name} {call}" for call in ("iterations", "default") for name in WORKLOADS]
NAMES += ["tall groups", "tall draws"]


@cache
def work(name: str, call: str, dtype: str) -> Callable[[jax.Array], Any]:
    if call == "real":
        case, folder = list(CASES.values())[int(name)], Path(os.environ["REAL_TABLES"])
        return partial(case.fit, case.table(folder).astype(dtype))
    x, labels = table(name)
    x = x.astype(dtype)
    if call == "iterations":
        return lambda key: from_labels(x, labels, EXTRA[name])
    if call == "default":
        return partial(nw.fit_mixture, x=x, num_components=labels.max() + 1)
    if call == "draws":
        return partial(nw.Watson(x[0], 30.0).sample, sample_shape=(len(x),))
    fit, groups = jax.jit(jax.vmap(nw.fit_watson)), jax.device_put(x.reshape(-1, 50, x.shape[1]))
    return lambda key: fit(groups)


def serve() -> None:
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    for line in sys.stdin:
        seed, *words = line.split()
        print(seconds(partial(work(*words), jax.random.key(int(seed)))), flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("checkout", type=Path)
    parser.add_argument("--work", nargs="+", choices=NAMES, default=NAMES)
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument("--real", type=Path, help="time long_tables.py's cases, from this folder")
    parser.add_argument("--cases", type=int, nargs="+", default=range(len(CASES)), help="of those")
    arguments = parser.parse_args()
    if arguments.real:
        os.environ["REAL_TABLES"] = str(arguments.real.resolve())
        arguments.work = [f"{number} real" for number in arguments.cases]
    here = Path(__file__).resolve().parent
    workers = [
        subprocess.Popen(
            [sys.executable, "-c", "import beside; beside.serve()"],
            cwd=here,
            env=os.environ | {"PYTHONPATH": str(root)},
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
        )
        for root in (here.parent, arguments.checkout.resolve())
    ]

    def ask(worker: Any, request: str) -> float:
        print(request, file=worker.stdin, flush=True)
        return float(worker.stdout.readline())

    print(f"{'median seconds':26}    this   other   ratio")
    for name in (f"{name} {dtype}" for name in arguments.work for dtype in ("float64", "float32")):
        seeds = range(1 + arguments.repeats)  # the first call compiles
        times = [[ask(worker, f"{seed} {name}") for worker in workers] for seed in seeds]
        ours, theirs = np.median(times[1:], axis=0)
        print(f"{name:26} {ours:7.3f} {theirs:7.3f} {ours / theirs:7.2f}", flush=True)
    for worker in workers:
        worker.communicate()


if __name__ == "__main__":
    main()
