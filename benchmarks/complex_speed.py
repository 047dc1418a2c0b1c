"""A mixture in each of 257 frequency bins, beside pb_bss if Python can import it."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from timing import least_seconds

import numpyro_watson as nw

BINS, ROWS, DIM, ITERATIONS = 257, 1000, 6, 20
KAPPAS = np.array([12.0, 25.0, 60.0])


def tables(family: str) -> tuple[np.ndarray, np.ndarray]:
    """The rows, and labels of which a fifth are drawn at random."""
    rng, size = np.random.default_rng(0), len(KAPPAS)
    loc = rng.normal(size=(BINS, size, DIM, 2)) @ [1, 1j]
    loc /= np.linalg.norm(loc, axis=-1, keepdims=True)
    labels = rng.integers(size, size=(BINS, ROWS))
    loc, kappa = loc[np.arange(BINS)[:, None], labels], KAPPAS[labels]
    law = (
        nw.ComplexWatson(loc, kappa)
        if family == "complex_watson"
        else nw.ComplexAngularGaussian.from_factor(loc[..., None] * kappa[..., None, None] ** 0.5)
    )
    start = np.where(rng.random(labels.shape) < 0.2, rng.integers(size, size=labels.shape), labels)
    return np.asarray(law.sample(jax.random.key(0))), start


def ours(family: str, z: np.ndarray, labels: np.ndarray) -> Callable[[], nw.MixtureFit]:
    def fit(z: jax.Array, labels: jax.Array) -> nw.MixtureFit:
        # pb_bss counts the M-step from the labels as an iteration, and fits caps only.
        options = {"init": labels, "max_iter": ITERATIONS - 1, "tol": 0}
        kind = "bipolar" if family == "complex_watson" else "auto"
        return nw.fit_mixture(
            jax.random.key(0), z, len(KAPPAS), family=family, kind=kind, **options
        )

    every_bin = jax.jit(jax.vmap(fit))
    return lambda: every_bin(z, labels)


def theirs(family: str, z: np.ndarray, labels: np.ndarray) -> Callable[[], Any]:
    from pb_bss.distribution import CACGMMTrainer, CWMMTrainer

    trainer = CWMMTrainer() if family == "complex_watson" else CACGMMTrainer()
    shares = np.eye(len(KAPPAS))[labels].transpose(0, 2, 1)
    return lambda: trainer.fit(z, shares, iterations=ITERATIONS)


def mean_log_density(fit: Any, z: np.ndarray) -> float:
    """Of either program's parameters."""
    if isinstance(fit, nw.MixtureFit):
        return float(jax.vmap(nw.MixtureFit.log_prob)(fit, z).mean())
    if hasattr(fit, "cacg"):
        law = nw.ComplexAngularGaussian(fit.cacg.covariance[:, :, None])
    else:
        watson = fit.complex_watson
        law = nw.ComplexWatson(watson.mode[:, :, None], watson.concentration[:, :, None])
    return float(jax.nn.logsumexp(law.log_prob(z[:, None]), axis=1, b=fit.weight).mean())


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    for family in ("complex_watson", "complex_angular_gaussian"):
        z, labels = tables(family)
        works = {name: ours(family, z.astype(name), labels) for name in ("complex128", "complex64")}
        try:
            works["pb_bss"] = theirs(family, z, labels)
        except ImportError as error:
            print(f"There is no peer to compare with: {error}")
        times = least_seconds(*works.values(), repeats=3)
        for (name, work), time in zip(works.items(), times, strict=True):
            print(
                f"{family:26}{name:11}{time:6.2f} s, {times[-1] / time:4.1f} times as fast as the "
                f"last; log-density {mean_log_density(work(), z):.6f} a row"
            )


if __name__ == "__main__":
    main()
