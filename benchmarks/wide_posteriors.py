"""The Gibbs sampler on wide tables of caps, in float32.

- `sweep`: a compiled sweep of one chain, beside an iteration of EM on the same table.
- `growth`: the whole call's time and peak memory as p grows, each in a new process.
- `beside`: the default call, compiling included, and its ESS, beside another checkout's.
- `interrupt`: how long Ctrl-C takes to stop the sampling of a long table.
"""

import argparse
import json
import os
import resource
import signal
import subprocess
import sys
import tempfile
import threading
import time
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np
from em_speed import from_labels
from numpyro.diagnostics import effective_sample_size
from timing import least_seconds
from workloads import Workload, draw

import numpyro_watson as nw

KEY, HERE = jax.random.key(0), Path(__file__).resolve().parent
BESIDE = {
    "five caps": Workload(2000, 200, (150, 175, 200, 225, 250)),
    "weak caps": Workload(2000, 50, (20, 22, 25)),
    "caps and girdles": Workload(3000, 30, (-200, -60, 40)),
    "p = 3": Workload(5000, 3, (-50, 20, 50, 100)),
}


def five_caps(dim: int, num_rows: int = 2000) -> tuple[np.ndarray, np.ndarray]:
    return draw(Workload(num_rows, dim, tuple(dim * np.linspace(0.75, 1.25, 5))))


def sweep() -> None:
    # Imported here, since the checkout that `beside` compares with may keep them elsewhere.
    from numpyro_watson.bayes.problem import set_up
    from numpyro_watson.bayes.samplers.chains import run_chains
    from numpyro_watson.bayes.samplers.starts import chain_starts

    print("   p  kind      sweep, ms   EM, ms   ratio")
    for dim, kind in [(200, "auto"), (200, "bipolar"), (768, "auto"), (768, "bipolar")]:
        x, labels = five_caps(dim)
        problem, lengths = set_up(x, 5, kind=kind), (10, 5010)
        chain = partial(run_chains, KEY, problem, "gibbs", chain_starts(KEY, problem, 1))
        runs = [partial(chain, num_chains=1, num_warmup=n, num_samples=1) for n in lengths]
        runs += [partial(from_labels, x, labels, n, kind=kind) for n in lengths]
        times = np.diff(np.reshape(least_seconds(*runs, repeats=3), (2, 2)))[:, 0]
        ours, em = 1000 * times / np.ptp(lengths)
        print(f"{dim:4}  {kind:8} {ours:10.2f} {em:8.2f} {ours / em:7.1f}", flush=True)


def report_call(path: str, size: int, options: dict[str, Any]) -> None:
    """Print the call's seconds, the process's peak megabytes, and each site's least ESS."""
    x, began = np.load(path), time.perf_counter()
    samples = nw.sample_posterior(KEY, x, size, progress_bar=False, **options).samples
    seconds, peak = time.perf_counter() - began, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    ess = [np.abs(effective_sample_size(draws.astype(float))).min() for draws in samples.values()]
    print(json.dumps([seconds, peak / 1024, *ess]))


def in_new_process(root: Path, x: np.ndarray, size: int, **options: Any) -> list[float]:
    with tempfile.TemporaryDirectory() as folder:
        np.save(path := str(Path(folder) / "x.npy"), x)
        code = f"import wide_posteriors as w; w.report_call({path!r}, {size}, {options!r})"
        env = os.environ | {"PYTHONPATH": str(root.resolve())}
        return json.loads(subprocess.check_output([sys.executable, "-c", code], cwd=HERE, env=env))


def growth() -> None:
    print("   p  seconds  peak MB")
    for dim in (200, 500, 1000, 2000):
        seconds, peak, *_ = in_new_process(HERE.parent, five_caps(dim)[0], 5, kind="bipolar")
        print(f"{dim:4} {seconds:8.1f} {peak:8.0f}", flush=True)


def beside(checkout: Path) -> None:
    print("table             checkout  seconds  least ESS: weights, axes, κ")
    for name, workload in BESIDE.items():
        x, size = draw(workload)[0], len(workload.concentration)
        for label, root in (("this", HERE.parent), ("other", checkout)):
            seconds, _, *ess = in_new_process(root, x, size)
            print(f"{name:18}{label:8} {seconds:8.1f}", *(f"{n:6.0f}" for n in ess), flush=True)


def interrupt() -> None:
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job would ignore it
    call = partial(nw.sample_posterior, KEY, five_caps(100, 100_000)[0], 5, progress_bar=False)
    call(num_warmup=10, num_samples=100)  # compiles
    for delay in np.arange(2.0, 20, 2):
        threading.Timer(delay, os.kill, (os.getpid(), signal.SIGINT)).start()
        began = time.perf_counter()
        try:
            call()
        except KeyboardInterrupt:
            print(f"after {delay:2.0f} s: {time.perf_counter() - began - delay:.2f} s", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=["sweep", "growth", "beside", "interrupt"])
    parser.add_argument("checkout", type=Path, nargs="?", help="for beside")
    arguments = parser.parse_args()
    if arguments.study != "beside":
        {"sweep": sweep, "growth": growth, "interrupt": interrupt}[arguments.study]()
    elif arguments.checkout:
        beside(arguments.checkout)
    else:
        parser.error("beside needs the folder of another checkout")


if __name__ == "__main__":
    main()
