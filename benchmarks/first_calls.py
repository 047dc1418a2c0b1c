"""The wait in a new process, with no disk cache unless one is asked for.

Each figure is the median over several processes, and starts after the imports.
"""

import argparse
import itertools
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
import jax, numpy as np, numpyro, numpyro_watson as nw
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
print(json.dumps([time.perf_counter() - began, sum(compiling)]))
"""
FIT = "nw.fit_mixture(key, x, size)"
POSTERIOR = "nw.sample_posterior(key, x, size, progress_bar=False)"
OTHER_TABLE = "key, x = jax.random.key(1), x[:-6]"
NORMAL_MIXTURE = """
import numpyro.distributions as dist
def model(x):
    weights = numpyro.sample("weights", dist.Dirichlet(np.ones(size)))
    with numpyro.plate("components", size):
        loc = numpyro.sample("loc", dist.Normal().expand(x.shape[1:]).to_event())
        scale = numpyro.sample("scale", dist.HalfNormal())
    components = dist.Normal(loc, scale[:, None]).to_event(1)
    numpyro.sample("x", dist.MixtureSameFamily(dist.Categorical(weights), components), obs=x)
nuts = numpyro.infer.NUTS(model)
mcmc = numpyro.infer.MCMC(nuts, num_warmup=500, num_samples=1000, progress_bar=False)
"""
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
    "NUTS on normals": (NORMAL_MIXTURE, "mcmc.run(key, x);mcmc.get_samples()"),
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
    x: np.ndarray, size: int, work: tuple[str, str], environment: dict[str, str]
) -> list[float]:
    """The seconds that one new process takes, and those of them in XLA's compiler."""
    with tempfile.TemporaryDirectory() as folder:
        np.save(path := Path(folder, "x.npy"), x)
        np.save(f"{path}.more.npy", draw(OUTCROP._replace(num_rows=2000))[0])
        command = [sys.executable, "-c", _PROGRAM, path, str(size), *work]
        options = {"env": os.environ | environment, "cwd": folder, "capture_output": True}
        return json.loads(subprocess.run(command, check=True, **options).stdout)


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

    print(f"{'':24}{'type':8} seconds    XLA")
    with tempfile.TemporaryDirectory() as folder:
        cache = {
            "JAX_COMPILATION_CACHE_DIR": folder,
            "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
        }
        environments = [cache if arguments.cache else {"JAX_ENABLE_COMPILATION_CACHE": "false"}]
        if arguments.beside:
            environments.append(environments[0] | {"PYTHONPATH": arguments.beside})
        # Each round takes every call in turn, so that a slow minute of the machine hits all alike.
        cases = list(itertools.product(arguments.work, arguments.types))
        rounds = np.zeros((arguments.cache + arguments.repeats, len(cases), len(environments), 2))
        for times in rounds:
            for row, (name, dtype) in zip(times, cases, strict=True):
                workload, work = WORKLOADS.get(name, OUTCROP), WORK.get(name, ("", FIT))
                x, size = draw(workload)[0].astype(dtype), len(workload.concentration)
                row[:] = [measure(x, size, work, environment) for environment in environments]
    medians = np.median(rounds[-arguments.repeats :], axis=0)  # less one that filled the cache
    for (name, dtype), row in zip(cases, medians, strict=True):
        cells = "  |".join(f"{seconds:7.2f} {compiling:6.2f}" for seconds, compiling in row)
        ratio = f"  ratio {row[0, 0] / row[1, 0]:.2f}" if arguments.beside else ""
        print(f"{name:24}{dtype:8}{cells}{ratio}")
    if r_watson.describe():
        x = draw(OUTCROP)[0]
        for name, sizes in [("one K", [3]), ("K from 1 to 8", range(1, 9))]:
            seconds = np.median([r_watson.many_starts(x, sizes, 20, seed) for seed in range(3)])
            print(f"R watson, 20 starts, {name}: {seconds:.2f} s")


if __name__ == "__main__":
    main()
