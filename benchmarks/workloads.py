"""The mixtures that the benchmarks fit."""

from typing import NamedTuple

import jax
import numpy as np
from scipy.special import logsumexp

import numpyro_watson as nw


class Workload(NamedTuple):
    num_rows: int
    dim: int
    concentration: tuple[float, ...]


WORKLOADS = {
    "small": Workload(2_000, 3, (-200, -200, 30, 50, 100)),
    "tall": Workload(500_000, 3, (-50, 20, 30, 50, 100)),
    "mid": Workload(50_000, 30, (15, 20, 25, 30, 35, 40, 50, 60)),
    "wide": Workload(20_000, 384, tuple(np.linspace(220, 400, 10))),
}


def draw(workload: Workload) -> tuple[np.ndarray, np.ndarray]:
    """Shuffled rows from equally weighted components with random axes, and labels to start from.

    The labels are the true ones with a tenth drawn again at random, so that EM has work to do.
    """
    rng = np.random.default_rng(0)
    num_components = len(workload.concentration)
    loc = rng.normal(size=(num_components, workload.dim))
    loc /= np.linalg.norm(loc, axis=1, keepdims=True)
    labels = rng.permutation(np.arange(workload.num_rows) % num_components)
    law = nw.Watson(loc[labels], np.array(workload.concentration, float)[labels])
    x = np.asarray(law.sample(jax.random.key(0)))
    redrawn = rng.random(len(labels)) < 0.1
    return x, np.where(redrawn, rng.integers(num_components, size=len(labels)), labels)


def draw_overlapping(seed: int) -> np.ndarray:
    """Two caps 37° apart, with κ of 6 and 9 and 60 rows each."""
    loc = np.array([[1, 0, 0], [np.cos(np.radians(37)), np.sin(np.radians(37)), 0]])
    x = nw.Watson(loc, np.array([6.0, 9.0])).sample(jax.random.key(seed), (60,))
    return np.asarray(x).reshape(-1, 3)


def log_likelihood(x: np.ndarray, weights: np.ndarray, loc: np.ndarray, kappa: np.ndarray) -> float:
    """Of any program's parameters: the figure that R reports carries its normaliser's error."""
    x, weights, loc, kappa = (np.asarray(values, float) for values in (x, weights, loc, kappa))
    if np.isnan(kappa).any():
        return np.nan
    loc = loc / np.linalg.norm(loc, axis=1, keepdims=True)
    logits = kappa * (x @ loc.T) ** 2 - np.asarray(nw.log_normalizer(x.shape[1], kappa))
    return logsumexp(logits, b=weights, axis=1).sum()
