"""The Gibbs sampler on wide tables of caps, in float32.

- `sweep`: a compiled sweep of one chain, beside an iteration of EM on the same table.
- `growth`: the whole call's time and peak memory as p grows, each in a new process.
- `interrupt`: how long Ctrl-C takes to stop the sampling of a long table.
"""

import argparse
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

import jax
import numpy as np
from em_speed import from_labels
from timing import least_seconds
from workloads import Workload, draw

import numpyro_watson as nw
from numpyro_watson.bayes.problem import set_up
from numpyro_watson.bayes.samplers.chains import run_chains
from numpyro_watson.bayes.samplers.starts import chain_starts

KEY, HERE = jax.random.key(0), Path(__file__).resolve().parent


def five_caps(dim: int, num_rows: int = 2000) -> tuple[np.ndarray, np.ndarray]:
    return draw(Workload(num_rows, dim, tuple(dim * np.linspace(0.75, 1.25, 5))))


def sweep() -> None:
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


def report_call(path: str) -> None:
    """Print the call's seconds, and the process's peak megabytes."""
    x, began = np.load(path), time.perf_counter()
    nw.sample_posterior(KEY, x, 5, kind="bipolar", progress_bar=False)
    seconds, peak = time.perf_counter() - began, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    print(f"{x.shape[1]:4} {seconds:8.1f} {peak / 1024:8.0f}")


def growth() -> None:
    print("   p  seconds  peak MB", flush=True)
    for dim in (200, 500, 1000, 2000):
        with tempfile.TemporaryDirectory() as folder:
            np.save(path := str(Path(folder) / "x.npy"), five_caps(dim)[0])
            code = f"import wide_posteriors as w; w.report_call({path!r})"
            subprocess.run([sys.executable, "-c", code], cwd=HERE, check=True)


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
    studies = {"sweep": sweep, "growth": growth, "interrupt": interrupt}
    parser.add_argument("study", choices=studies)
    studies[parser.parse_args().study]()


if __name__ == "__main__":
    main()
