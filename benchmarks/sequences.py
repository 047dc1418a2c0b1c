"""Hidden Markov models and segments on an EEG recording, beside hmmlearn and pycrostates.

The folder holds eeg_recording.npz, which docs/validation.md describes.
"""

import argparse
import dataclasses
from functools import partial
from pathlib import Path

import jax
import numpy as np
from numpy_em import concentration
from scipy.optimize import brentq
from scipy.special import hyp1f1
from timing import least_seconds, seconds

import numpyro_watson as nw
from numpyro_watson.geometry import log_sphere_area

KEY, RATE, SIZE, ITERATIONS = jax.random.key(0), 250, 4, 100


def numpy_iteration(x: np.ndarray, fit: nw.HMMFit) -> float:
    """One iteration around hmmlearn's compiled passes. Returns the likelihood that it began at."""
    from hmmlearn import _hmmc

    initial, transition, loc, kappa = (
        np.asarray(a, float) for a in (fit.initial, fit.transition, fit.loc, fit.concentration)
    )
    level = np.log(hyp1f1(0.5, x.shape[1] / 2, kappa)) + log_sphere_area(x.shape[1])
    density = np.exp(kappa * (x @ loc.T) ** 2 - level)
    log_likelihood, forward, scales = _hmmc.forward_scaling(initial, transition, density)
    backward = _hmmc.backward_scaling(initial, transition, density, scales)
    _hmmc.compute_scaling_xi_sum(forward, transition, backward, density)
    shares = forward * backward / scales[:, None]
    for share in shares.T:
        concentration(x.shape[1], np.linalg.eigh((x.T * share) @ x / share.sum())[0][-1])
    return log_likelihood


def speed(x: np.ndarray) -> None:
    default = partial(nw.fit_hmm, KEY, x, SIZE, kind="bipolar")
    print(f"fit_hmm: {seconds(default):.1f} s with compiling, and then {seconds(default):.1f} s")
    fit, unit = default(), x / np.linalg.norm(x, axis=1, keepdims=True)
    works = [
        partial(function, KEY, x, SIZE, kind="bipolar", init=fit, tol=0, max_iter=number)
        for function in (nw.fit_mixture, nw.fit_hmm)
        for number in (2, 2 + ITERATIONS)
    ]
    *times, theirs = least_seconds(*works, partial(numpy_iteration, unit, fit), repeats=8)
    mixture, ours = np.diff(times)[::2] / ITERATIONS
    print(f"an iteration: {1e3 * ours:.2f} ms, {ours / mixture:.1f} times a mixture's")
    print(f"NumPy and hmmlearn take {theirs / ours:.1f} times as long")
    print(f"log-likelihood {fit.log_likelihood:.1f}; by hmmlearn {numpy_iteration(unit, fit):.1f}")


def growth() -> None:
    """Time and scratch memory of five iterations, on simulated sequences in three dimensions."""
    x = nw.Watson(np.eye(3), 1e6).sample(KEY, (50,)).swapaxes(0, 1).reshape(-1, 3)
    law = nw.fit_hmm(KEY, x, 3, init=np.repeat(np.arange(3), 50))
    law = dataclasses.replace(
        law, transition=0.01 + 0.97 * np.eye(3), concentration=np.full(3, 1e6, x.dtype)
    )
    for length in (10**5, 10**6, 10**7):
        x, _ = law.sample(KEY, length)
        run = (
            jax.jit(lambda x: nw.fit_hmm(KEY, x, 3, init=law, max_iter=5, tol=0)).lower(x).compile()
        )
        (time,), fit = least_seconds(partial(run, x), repeats=1), run(x)
        print(
            f"{length:.0e} steps: {1e9 * time / length:.0f} ns and "
            f"{run.memory_analysis().temp_size_in_bytes / length:.0f} bytes a step; staying "
            f"{fit.transition.diagonal()}, κ {fit.concentration}"
        )


def smoothing(x: np.ndarray) -> None:
    """Both programs label the recording with the same maps, to the same mean duration."""
    import mne
    from pycrostates.cluster import ModKMeans

    mne.set_log_level("error")
    raw = mne.io.RawArray(x.T, mne.create_info(x.shape[1], RATE, "eeg"))
    theirs, power = ModKMeans(SIZE, n_init=3, random_state=0), np.sum(x**2, axis=1)
    theirs.fit(raw)
    fit = nw.diametrical_clustering(KEY, x, SIZE, init=theirs.cluster_centers_, max_iter=0)
    fit = nw.match_components(fit, theirs.cluster_centers_)

    def duration(labels: np.ndarray) -> float:
        return 1000 / nw.segment_statistics(labels, rate=RATE).occurrence.sum()

    def explained(labels: np.ndarray) -> float:
        return nw.homogeneity(x, labels, fit.loc, sample_weight=power)

    for half_window in (3, 8):
        found = theirs.predict(raw, factor=10, half_window_size=half_window, reject_edges=False)
        target = duration(found.labels)
        print(f"at {target:.0f} ms: pycrostates explains {explained(found.labels):.4f}", end="")
        for name, weight in (("segment", None), ("weighted by power", power / power.mean())):
            labels = partial(nw.segment, fit, x, sample_weight=weight)
            cost = brentq(
                lambda c, f=labels, t=target: duration(f(switch_cost=c)) - t, 0, 9, xtol=1e-3
            )
            print(f", {name} {explained(labels(switch_cost=cost)):.4f} (cost {cost:.2f})", end="")
        ours, table = nw.segment_statistics(found.labels, rate=RATE), found.compute_parameters()
        pairs = [(ours.transition, found.compute_transition_matrix())] + [
            (getattr(ours, name), [table[f"{k}_{key}"] for k in range(SIZE)])
            for name, key in (
                ("duration", "meandurs"),
                ("occurrence", "occurrences"),
                ("coverage", "timecov"),
            )
        ]
        print(f"; statistics differ by {max(np.max(abs(a - np.array(b))) for a, b in pairs):.0e}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--float64", action="store_true")
    parser.add_argument("--parts", nargs="+", default=["speed", "growth", "smoothing"])
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", arguments.float64)
    x = np.load(arguments.folder / "eeg_recording.npz")["x"].astype(float)
    parts = {"speed": partial(speed, x), "growth": growth, "smoothing": partial(smoothing, x)}
    for name in arguments.parts:
        parts[name]()


if __name__ == "__main__":
    main()
