"""A mixture in each of 257 frequency bins, beside pb_bss if Python can import it."""

from collections.abc import Callable

import jax
import numpy as np
from timing import least_seconds

import numpyro_watson as nw

BINS, ROWS, DIM, ITERATIONS = 257, 1000, 6, 20
KAPPAS = np.array([12.0, 25.0, 60.0])


def tables() -> tuple[np.ndarray, np.ndarray]:
    """The rows, and labels of which a fifth are drawn at random."""
    rng, size = np.random.default_rng(0), len(KAPPAS)
    loc = rng.normal(size=(BINS, size, DIM, 2)) @ [1, 1j]
    loc /= np.linalg.norm(loc, axis=-1, keepdims=True)
    labels = rng.integers(size, size=(BINS, ROWS))
    law = nw.ComplexWatson(loc[np.arange(BINS)[:, None], labels], KAPPAS[labels])
    start = np.where(rng.random(labels.shape) < 0.2, rng.integers(size, size=labels.shape), labels)
    return np.asarray(law.sample(jax.random.key(0))), start


def ours(z: np.ndarray, labels: np.ndarray) -> Callable[[], jax.Array]:
    def fit(z: jax.Array, labels: jax.Array) -> jax.Array:
        # pb_bss counts the M-step from the labels as an iteration, and fits caps only.
        options = {"kind": "bipolar", "init": labels, "max_iter": ITERATIONS - 1, "tol": 0}
        key = jax.random.key(0)
        return nw.fit_mixture(key, z, len(KAPPAS), family="complex_watson", **options).concentration

    every_bin = jax.jit(jax.vmap(fit))
    return lambda: every_bin(z, labels)


def theirs(z: np.ndarray, labels: np.ndarray) -> Callable[[], np.ndarray]:
    from pb_bss.distribution import CWMMTrainer

    trainer, shares = CWMMTrainer(), np.eye(len(KAPPAS))[labels].transpose(0, 2, 1)
    return lambda: trainer.fit(z, shares, iterations=ITERATIONS).complex_watson.concentration


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    z, labels = tables()
    works = {"complex128": ours(z, labels), "complex64": ours(z.astype(np.complex64), labels)}
    try:
        works["pb_bss"] = theirs(z, labels)
    except ImportError as error:
        print(f"There is no peer to compare with: {error}")
    kappas = [np.sort(work()) for work in works.values()]
    times = least_seconds(*works.values())
    for name, kappa, time in zip(works, kappas, times, strict=True):
        gap = np.max(abs(kappa / kappas[-1] - 1))
        print(f"{name:11}{time:6.2f} s; the last takes {times[-1] / time:4.1f} times as long, and")
        print(f"{'':11}its κ differ by at most {gap:.0e} of themselves")


if __name__ == "__main__":
    main()
