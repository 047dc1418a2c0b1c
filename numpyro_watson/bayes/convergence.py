"""Whether chains have mixed: the modes that they sit in, their ESS and their R-hat."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpyro.diagnostics import effective_sample_size, split_gelman_rubin
from scipy.sparse.csgraph import connected_components
from scipy.special import ndtri

from numpyro_watson.geometry import as_real, num_parts_of

# Two chains are in different modes when their medians' squared distance is this many times the sum
# of their variances: 2.8 deviations, which chains that mix, however slowly, do not reach.
_SEPARATION = 4.0


def chain_modes(samples: Mapping[str, np.ndarray]) -> np.ndarray:
    """Number the modes that the chains sit in, ``(chain,)``: all zero if they agree.

    Two chains share a mode if every quantity's draws overlap between them.

    Args:
        samples: aligned draws by site, each ``(chain, draw, ...)``.
    """
    apart: Any = False
    for draws in samples.values():
        value = _real_coordinates(draws).astype(float)
        low, middle, high = np.quantile(value, [0.16, 0.5, 0.84], axis=1)  # robust to long tails
        variance = ((high - low) / 2) ** 2
        distance = (middle[:, None] - middle) ** 2
        apart |= np.any(distance > _SEPARATION * (variance[:, None] + variance), axis=-1)
    return connected_components(~apart, directed=False)[1]


def _real_coordinates(draws: np.ndarray) -> np.ndarray:
    """Flatten to (chain, draw, coordinate), with a complex number's two parts apart."""
    flat = np.reshape(draws, (*draws.shape[:2], -1))
    return as_real(flat) if num_parts_of(flat) == 2 else flat


def mixing(draws: np.ndarray) -> tuple[float, float]:
    """The least ESS and the largest split R-hat of draws (chain, draw, ...), or NaN if too few.

    Both are taken on normal scores of the ranks, so that a long tail in κ cannot mask anything.
    """
    if (scores := _normal_scores(draws)) is None:
        return np.nan, np.nan
    with np.errstate(divide="ignore", invalid="ignore"):
        return float(np.min(np.abs(effective_sample_size(scores)))), _r_hat(scores)


def r_hat(draws: np.ndarray) -> float:
    """The second half of `mixing`, which is much the quicker."""
    return np.nan if (scores := _normal_scores(draws)) is None else _r_hat(scores)


@np.errstate(divide="ignore", invalid="ignore")
def _r_hat(scores: np.ndarray) -> float:
    return float(np.max(split_gelman_rubin(scores)))


def _normal_scores(draws: np.ndarray) -> np.ndarray | None:
    """Those of the coordinates that vary, or None if none does, or if the draws are too few."""
    values = _real_coordinates(draws)
    flat = values.reshape(-1, values.shape[2]).T
    flat = flat[np.ptp(flat, axis=1) > 0]  # a coordinate can be constant to rounding
    if draws.shape[1] < 4 or not flat.size:
        return None
    scores = ndtri(np.array([_mid_ranks(one) for one in flat]) / flat.shape[1])
    return scores.T.reshape(*draws.shape[:2], -1)


def _mid_ranks(values: np.ndarray) -> np.ndarray:
    """From 1/2 up, with ties averaged. SciPy's ``rankdata`` would add a quarter to our import."""
    _, place, counts = np.unique(values, return_inverse=True, return_counts=True)
    return np.where(np.isnan(values), np.nan, (np.cumsum(counts) - counts / 2)[place])


def describe_modes(modes: np.ndarray, log_likelihood: np.ndarray) -> str:
    """Say which chains sit together, and how well each group fits."""
    groups = (
        f"chains {np.flatnonzero(modes == mode).tolist()} at a mean log-likelihood of "
        f"{np.mean(log_likelihood[modes == mode]):.1f}"
        for mode in np.unique(modes)
    )
    return f"The chains sit in different modes, so pooled figures mislead: {'; '.join(groups)}."
