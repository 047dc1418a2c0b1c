"""Time and peak memory as tables grow. Each fit runs in a process of its own, on Linux.

The times are those of an iteration and of the default call, which includes compiling only for the
sparse table. Memory is the peak resident size of the process, with JAX, the compiler and the table.
"""

import argparse
import json
import re
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import jax
import numpy as np
import scipy.sparse
from timing import seconds
from workloads import WORKLOADS, draw

import numpyro_watson as nw

CASES = {
    "tall": (1_000_000, 10_000_000),
    "wide": (20_000, 200_000),
    "mapped": (1_000_000, 10_000_000),  # the tall table, from a memory map
    "sparse": (10_000, 100_000),
}
SPARSE_DIM, SPARSE_SIZE, ENTRIES = 50_000, 20, 50


def sparse_table(num_rows: int) -> tuple[scipy.sparse.csr_array, np.ndarray]:
    """Half of a row's entries are among its component's 100 columns, and half are anywhere."""
    rng = np.random.default_rng(0)
    labels, shape = rng.integers(SPARSE_SIZE, size=num_rows), (num_rows, ENTRIES // 2)
    topics = rng.integers(SPARSE_DIM, size=(SPARSE_SIZE, 100))
    own = topics[labels[:, None], rng.random((num_rows, 100)).argsort(axis=1)[:, : shape[1]]]
    columns = np.hstack([own, rng.integers(SPARSE_DIM, size=shape)])
    values = np.hstack([rng.uniform(0.5, 1.5, shape), rng.normal(size=shape)])
    values *= rng.choice([-1, 1], (num_rows, 1))
    starts = ENTRIES * np.arange(num_rows + 1)
    table = scipy.sparse.csr_array(
        (values.ravel(), columns.ravel(), starts), (num_rows, SPARSE_DIM)
    )
    return table, labels


def save(case: str, num_rows: int, dtype: str, folder: Path) -> tuple[int, int]:
    """The number of components, and the table's bytes."""
    if case == "sparse":
        x = sparse_table(num_rows)[0].astype(dtype)
        scipy.sparse.save_npz(folder / "x.npz", x, compressed=False)
        return SPARSE_SIZE, x.data.nbytes + x.indices.nbytes
    workload = WORKLOADS["wide" if case == "wide" else "tall"]
    x = draw(workload._replace(num_rows=min(num_rows, CASES[case][0])))[0].astype(dtype)
    x = np.tile(x, (num_rows // len(x), 1))  # the larger table has the same optimum
    np.save(folder / "x.npy", x)
    return len(workload.concentration), x.nbytes


def measure(case: str, size: int, folder: Path) -> list[float]:
    if case == "sparse":
        x = scipy.sparse.load_npz(folder / "x.npz")
    else:
        x = np.load(folder / "x.npy", mmap_mode="r" if case == "mapped" else None)
    jax.config.update("jax_enable_x64", x.dtype == np.float64)
    call = partial(nw.fit_mixture, jax.random.key(0), x, size)
    began = time.perf_counter()
    fit = jax.block_until_ready(call())
    whole = time.perf_counter() - began
    peak = 1024 * int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1])
    whole = whole if case == "sparse" else seconds(call)
    _, short, long = (seconds(partial(call, init=fit, max_iter=n, tol=0)) for n in (1, 1, 21))
    return [whole, (long - short) / 20, peak, float(fit.log_likelihood) / x.shape[0]]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--dtype", choices=["float64", "float32"], default="float64")
    parser.add_argument("--measure", nargs=3, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.measure:
        case, size, folder = arguments.measure
        return print(json.dumps(measure(case, int(size), Path(folder))))

    jax.config.update("jax_enable_x64", True)
    print("case         rows  table, MB  peak, MB  default, s  iteration, ms  log-lik a row")
    for case in arguments.cases:
        for num_rows in CASES[case]:
            with tempfile.TemporaryDirectory() as folder:
                size, table = save(case, num_rows, arguments.dtype, Path(folder))
                command = [sys.executable, __file__, "--measure", case, str(size), folder]
                whole, iteration, peak, score = json.loads(subprocess.check_output(command))
            print(
                f"{case:7} {num_rows:9} {table / 1e6:10.0f} {peak / 1e6:9.0f} {whole:11.2f}"
                f" {1000 * iteration:14.1f} {score:14.6f}",
                flush=True,
            )


if __name__ == "__main__":
    main()
