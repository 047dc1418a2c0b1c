"""Time angular Gaussian mixtures: beside Watson's, and beside PCMM if Python can import it."""

import argparse
import contextlib
import io
from functools import partial
from pathlib import Path

import jax
import numpy as np
from real_tables import read_table
from scipy.linalg import helmert
from timing import least_seconds, seconds
from workloads import WORKLOADS, draw

import numpyro_watson as nw

KEY, ITERATIONS, RUNS = jax.random.key(0), 20, 5


def iterations() -> None:
    """An iteration on the wide workload, and the scratch memory of a whole fit."""
    x, labels = draw(WORKLOADS["wide"])
    size, works = labels.max() + 1, []
    cases = [
        {"kind": "bipolar"},
        *({"family": "angular_gaussian", "rank": r} for r in (1, 2, 5, 10)),
    ]
    for options in cases:
        start = nw.fit_mixture(KEY, x, size, init=labels, max_iter=1, tol=0, **options)
        fit = partial(nw.fit_mixture, KEY, x, size, init=start, tol=0, **options)
        works += [partial(fit, max_iter=2), partial(fit, max_iter=2 + ITERATIONS)]
    each = np.diff(np.reshape(least_seconds(*works), (-1, 2)))[:, 0] / ITERATIONS
    for options, time in zip(cases, each, strict=True):
        print(f"{options.get('rank', 'Watson')!s:7}{1e3 * time:6.1f} ms{time / each[0]:6.1f} times")
    for dim, rank in ((1000, 5), (2000, 5), (4000, 5), (8000, 5), (8000, 10)):
        fit = partial(nw.fit_mixture, KEY, num_components=10, family="angular_gaussian", rank=rank)
        table = jax.ShapeDtypeStruct((4096, dim), np.float32)
        scratch = jax.jit(fit).lower(table).compile().memory_analysis().temp_size_in_bytes
        print(f"4,096 × {dim}, rank {rank}: {scratch / 2**20:.0f} MiB of scratch memory")


def beside_pcmm(name: str, x: np.ndarray, size: int, rank: int) -> None:
    """PCMM's usual call, which makes one start, beside one of ours and our default search."""
    from PCMM.mixture_EM_loop import mixture_EM_loop
    from PCMM.PCMMnumpy import ACG

    x, found = x / np.linalg.norm(x, axis=1, keepdims=True), []

    def theirs() -> None:
        with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
            model = ACG(K=size, p=x.shape[1], rank=rank)
            found.append(mixture_EM_loop(model, x, init="dc", suppress_output=True)[0])

    their_time = np.median([seconds(theirs) for _ in range(RUNS)])
    scores = [
        jax.nn.logsumexp(
            nw.AngularGaussian.from_factor(one["M"]).log_prob(x[:, None]), 1, np.ravel(one["pi"])
        ).mean()
        for one in found
    ]
    print(f"{name}, rank {rank}: PCMM {np.median(scores):.2f} a row in {their_time:.2f} s")
    for label, search in (("one start", {"num_restarts": 1, "num_swaps": 0}), ("default", {})):
        fit = partial(
            nw.fit_mixture, x=x, num_components=size, family="angular_gaussian", rank=rank
        )
        runs = [partial(fit, jax.random.key(seed), **search) for seed in range(RUNS)]
        score = np.median([run().log_likelihood for run in runs]) / len(x)
        time = np.median(list(map(seconds, runs)))
        print(
            f"    ours, {label}: {score:.2f} in {time:.3f} s, {their_time / time:.0f} times as fast"
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, nargs="?", help="the real tables, to run PCMM on")
    if (folder := parser.parse_args().folder) is None:
        return iterations()
    jax.config.update("jax_enable_x64", True)
    eeg = np.loadtxt(folder / "eeg_peaks.csv", delimiter=",")
    tables = {"yeast": read_table(folder, "yeast_cell_cycle"), "EEG": eeg @ helmert(30).T}
    for name, x in tables.items():
        for rank in (2, 5):
            beside_pcmm(name, x, 4, rank)


if __name__ == "__main__":
    main()
