"""The paper's soft EM, written plainly in NumPy and SciPy.

It shares no code with the package, so it is the tests' reference as well as the benchmark's
baseline. SciPy's ``hyp1f1`` limits it to moderate p and κ.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.special import gammaln, hyp1f1, logsumexp


class Fit(NamedTuple):
    weights: np.ndarray
    loc: np.ndarray
    concentration: np.ndarray
    log_likelihood: float


def log_kummer(a: float, c: float, kappa: float) -> float:
    # Kummer's transformation keeps a large positive κ from overflowing.
    return max(kappa, 0) + np.log(hyp1f1(c - a if kappa > 0 else a, c, -abs(kappa)))


def log_normalizer(dim: int, kappa: float) -> float:
    return np.log(2) + dim / 2 * np.log(np.pi) - gammaln(dim / 2) + log_kummer(0.5, dim / 2, kappa)


def concentration(dim: int, r: float) -> float:
    """The root of g(1/2, p/2; κ) = r, between the paper's bounds L and U."""
    a, c = 0.5, dim / 2

    def excess(kappa: float) -> float:
        return a / c * np.exp(log_kummer(a + 1, c + 1, kappa) - log_kummer(a, c, kappa)) - r

    lead = (r * c - a) / (r * (1 - r))
    ends = lead * (1 + (1 - r) / (c - a)), lead * (1 + r / a)
    return brentq(excess, min(ends) - 1, max(ends) + 1, xtol=1e-12)


def fit_one(x: np.ndarray, weight: np.ndarray, kind: str = "auto") -> tuple[np.ndarray, float]:
    """The axis and κ of unit rows."""
    dim = x.shape[1]
    values, vectors = np.linalg.eigh((x.T * weight) @ x / weight.sum())
    fits = []
    for end in {"auto": (-1, 0), "bipolar": (-1,), "girdle": (0,)}[kind]:
        kappa = concentration(dim, values[end])
        fits.append((kappa * values[end] - log_normalizer(dim, kappa), kappa, end))
    _, kappa, end = max(fits)
    return vectors[:, end], kappa


def log_joint(x: np.ndarray, weights: np.ndarray, loc: np.ndarray, kappa: np.ndarray) -> np.ndarray:
    """log(weight × density), shape (n, K)."""
    normalizers = np.array([log_normalizer(x.shape[1], k) for k in kappa])
    return np.log(weights) + kappa * (x @ loc.T) ** 2 - normalizers


def fit_mixture(x: np.ndarray, labels: np.ndarray, num_iter: int, kind: str = "auto") -> Fit:
    """Fit each labelled class of the unit rows `x`, then take `num_iter` iterations."""
    responsibilities = np.eye(labels.max() + 1)[labels]
    for _ in range(num_iter + 1):
        weights = responsibilities.mean(axis=0)
        fits = [fit_one(x, column, kind) for column in responsibilities.T]
        loc, kappa = map(np.array, zip(*fits, strict=True))
        logits = log_joint(x, weights, loc, kappa)
        log_density = logsumexp(logits, axis=1, keepdims=True)
        responsibilities = np.exp(logits - log_density)
    return Fit(weights, loc, kappa, log_density.sum())
