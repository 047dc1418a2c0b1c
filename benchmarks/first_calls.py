"""The wait in a new process, with no disk cache unless one is asked for.

Times are also given in units of ``import numpyro`` in the same process, which carry over between
machines. Each figure is the median over several processes.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import jax
import numpy as np
import r_watson
from workloads import WORKLOADS, Workload, draw

OUTCROP = Workload(210, 3, (20, 30, 50))
_PROGRAM = """
import json, sys, time
began = time.perf_counter()
import numpyro
unit = time.perf_counter() - began
import jax, numpy as np, numpyro_watson as nw
x, size = np.load(sys.argv[1]), int(sys.argv[2])
numpyro.enable_x64(x.dtype == float)
key, rng = jax.random.key(0), np.random.default_rng(0)
compiling = []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, seconds, **_: compiling.append(seconds * ("backend_compile" in event))
)
exec(sys.argv[3])
compiling.clear()
began = time.perf_counter()
for line in sys.argv[4].split(";"):
    last = jax.block_until_ready(eval(line))
print(json.dumps([unit, time.perf_counter() - began, sum(compiling)]))
"""
FIT = "nw.fit_mixture(key, x, size)"
POSTERIOR = "nw.sample_posterior(key, x, size, progress_bar=False)"
OTHER_TABLE = "key, x = jax.random.key(1), x[:-6]"
# What is run first and not timed, and what is timed. `last` is the last result.
WORK = {
    "fit_watson": ("", "nw.fit_watson(x)"),
    "Watson.sample": ("", "nw.Watson(x[0], 20.0).sample(key, (len(x),))"),
    "fit_mixture": ("", FIT),
    "Bingham components": ("", "nw.fit_mixture(key, x, size, family='bingham')"),
    "diametrical_clustering": ("", "nw.diametrical_clustering(key, x, size)"),
    "select_mixture": ("", "nw.select_mixture(key, x, range(1, 9))"),
    "uncertainty": (f"last = {FIT}", "nw.uncertainty(x, last)"),
    "sample_posterior": ("", POSTERIOR),
    "with its bar": ("", "nw.sample_posterior(key, x, size)"),
    "all five": (
        "",
        "nw.fit_watson(x);(fit := nw.select_mixture(key, x, range(1, 9)).best);fit.predict(x);"
        f"nw.uncertainty(x, fit);{POSTERIOR}",
    ),
    "another table's fit": (f"{FIT}; {OTHER_TABLE}", FIT),
    "another's posterior": (f"{POSTERIOR}; {OTHER_TABLE}", POSTERIOR),
    "50 outcrops": (
        "y = np.load(sys.argv[1] + '.more.npy').astype(x.dtype)",
        "[nw.fit_mixture(key, rng.permutation(y)[:n], size) for n in rng.integers(30, 401, 50)]",
    ),
}


def measure(
    x: np.ndarray, size: int, work: tuple[str, str], repeats: int, environment: dict[str, str]
) -> str:
    """Seconds, those of them in XLA's compiler, and the ratio to the import."""
    with tempfile.TemporaryDirectory() as folder:
        np.save(path := Path(folder, "x.npy"), x)
        np.save(f"{path}.more.npy", draw(OUTCROP._replace(num_rows=2000))[0])
        command = [sys.executable, "-c", _PROGRAM, path, str(size), *work]
        options = {"env": os.environ | environment, "cwd": folder, "capture_output": True}
        outputs = [subprocess.run(command, check=True, **options).stdout for _ in range(repeats)]
    unit, seconds, compiling = np.array(list(map(json.loads, outputs))).T
    return f"{np.median(seconds):7.2f} {np.median(compiling):6.2f} {np.median(seconds / unit):6.2f}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    names = [*WORK, *WORKLOADS]
    parser.add_argument("--work", nargs="+", choices=names, default=names)
    parser.add_argument("--types", nargs="+", default=["float32", "float64"])
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--cache", action="store_true", help="with a disk cache, filled beforehand")
    parser.add_argument("--beside", metavar="FOLDER", help="another checkout, to time as well")
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)

    print(f"{'':24}{'type':8} seconds    XLA  units")
    with tempfile.TemporaryDirectory() as folder:
        cache = {
            "JAX_COMPILATION_CACHE_DIR": folder,
            "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
        }
        environments = [cache if arguments.cache else {"JAX_ENABLE_COMPILATION_CACHE": "false"}]
        if arguments.beside:
            environments.append(environments[0] | {"PYTHONPATH": arguments.beside})
        for name in arguments.work:
            workload, work = WORKLOADS.get(name, OUTCROP), WORK.get(name, ("", FIT))
            x, size = draw(workload)[0], len(workload.concentration)
            for dtype in arguments.types:
                cells = []
                for environment in environments:
                    if arguments.cache:
                        measure(x.astype(dtype), size, work, 1, environment)
                    cells.append(
                        measure(x.astype(dtype), size, work, arguments.repeats, environment)
                    )
                print(f"{name:24}{dtype:8}", "  |".join(cells), flush=True)
    if r_watson.describe():
        x = draw(OUTCROP)[0]
        for name, sizes in [("one K", [3]), ("K from 1 to 8", range(1, 9))]:
            seconds = np.median([r_watson.many_starts(x, sizes, 20, seed) for seed in range(3)])
            print(f"R watson, 20 starts, {name}: {seconds:.2f} s")


if __name__ == "__main__":
    main()
