"""Finds which of each draw's components corresponds to which component of a reference.

The reference is an average of the draws as they are matched so far. A draw's component scores, for
a reference component, the mean log-density that it gives that component's rows. Arrays have a first
dimension over the pooled draws.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment

from numpyro_watson.bayes.axis_summary import mean_axis
from numpyro_watson.distributions.bingham_prior import log_variances
from numpyro_watson.geometry import adjoint, num_parts_of, square
from numpyro_watson.runtime.programs import LITTLE, compiled
from numpyro_watson.special.kummer import watson_moments

# (the index of the reference's components among the draws', their weights) → the mean log-density
# (draw, reference component, draw's component), up to a constant
Score = Callable[[tuple[np.ndarray, np.ndarray], np.ndarray], np.ndarray]

_MAX_ROUNDS = 10
_FACTORS_IN_REFERENCE = 8  # each adds its columns to the reference
# Swapping two matched components lowers a draw's score by some margin. If the two are alike, the
# match only sorts their noise, so the margins are half-normal, and their 5% quantile is 0.09 of
# their median. That ratio is 0.2 when about one draw in 50 is matched wrongly.
_LOW_QUANTILE, _MIN_MARGIN_RATIO = 0.05, 0.2
_MIN_DRAWS_TO_JUDGE = 50
_MIN_WEIGHT_TO_JUDGE = 0.02  # a lighter component is mostly empty, and has no identity to keep


class Match(NamedTuple):
    order: np.ndarray  # (draw, K): which of the draw's components goes to each place
    confused: list[tuple[int, int]]  # the pairs of places that the score cannot tell apart


def match(score: Score, weights: np.ndarray) -> Match:
    """Match the draws to a reference and re-estimate it, in turn. The heaviest place is first."""
    draws, log_weights = np.arange(len(weights))[:, None], np.log(np.maximum(weights, 1e-300))
    order = np.broadcast_to(np.arange(weights.shape[1]), weights.shape)
    basis = draws[-1:]  # the draws that define the reference: at first, only the last
    for _ in range(_MAX_ROUNDS):
        chosen = basis, order[basis[:, 0]]
        share = weights[chosen] + 1e-300
        gains = share.mean(axis=0)[:, None] * (score(chosen, share) + log_weights[:, None])
        new = np.array([linear_sum_assignment(gain, maximize=True)[1] for gain in gains])
        is_settled = basis is draws and np.array_equal(new, order)
        order, basis = new, draws
        if is_settled:
            break
    places = np.argsort(-weights[draws, order].mean(axis=0), kind="stable")
    order = order[:, places]
    gains = np.take_along_axis(gains[:, places], order[:, None], axis=2)
    return Match(order, _confused(gains, weights[draws, order]))


def _confused(gains: np.ndarray, weights: np.ndarray) -> list[tuple[int, int]]:
    """`gains` (draw, K, K) and `weights` (draw, K) are in the matched order."""
    if len(gains) < _MIN_DRAWS_TO_JUDGE:
        return []
    loss = np.diagonal(gains, 0, 1, 2)[..., None] - gains
    low, middle = np.quantile(loss + loss.mT, [_LOW_QUANTILE, 0.5], axis=0)
    is_held = np.median(weights, axis=0) >= min(_MIN_WEIGHT_TO_JUDGE, 0.5 / weights.shape[1])
    is_confused = np.triu((low <= _MIN_MARGIN_RATIO * middle) & is_held & is_held[:, None], 1)
    return [(int(first), int(second)) for first, second in np.argwhere(is_confused)]


def watson_score(axes: np.ndarray, kappa: np.ndarray) -> Score:
    """Score Watson components with these unit `axes` (draw, K, p), real or complex."""
    num_parts, columns = num_parts_of(axes), axes.shape[-1]
    moments = compiled(watson_moments, LITTLE, 0, 2)(num_parts * columns, kappa, num_parts)
    g, rest = np.asarray(moments.mean, float), np.asarray(moments.complement, float)
    level = -np.asarray(moments.log_integral_scaled, float) - np.maximum(kappa, 0)

    def mean_square(g: np.ndarray, rest: np.ndarray, cos: np.ndarray) -> np.ndarray:
        """E |vᴴx|², where x has mean cos² g about an axis at this cosine to v."""
        return g * square(cos) + rest * (1 - square(cos)) / (columns - 1)

    def score(chosen: tuple[np.ndarray, np.ndarray], share: np.ndarray) -> np.ndarray:
        matched = axes[chosen]
        centre = mean_axis(matched * np.sqrt(share)[..., None])
        # The mean cos² of each reference component's rows to its centre, then to every draw's axes.
        own = mean_square(g[chosen], rest[chosen], np.vecdot(centre, matched))
        own = np.average(own, axis=0, weights=share)[:, None]
        return level[:, None] + kappa[:, None] * mean_square(own, 1 - own, centre.conj() @ axes.mT)

    return score


def matrix_score(matrices: np.ndarray) -> Score:
    """Score components by their Bingham matrices or covariances (draw, K, p, p).

    Either kind is turned into a covariance of trace one, and scored as a normal law. The matrices
    are taken for covariances if all are positive definite, as no traceless matrix is.
    """
    values, vectors = np.linalg.eigh((matrices + matrices.conj().mT) / 2)
    if np.any(values <= 0):
        logs = compiled(log_variances, LITTLE)(values - values[..., -1:])
        values = np.exp(np.asarray(logs, float))
    values /= values.sum(axis=-1, keepdims=True)
    covariance, precision = (
        (vectors * v[..., None, :]) @ vectors.conj().mT for v in (values, 1 / values)
    )
    precision, log_det = precision.reshape(*values.shape[:2], -1), np.log(values).sum(axis=-1)

    def score(chosen: tuple[np.ndarray, np.ndarray], share: np.ndarray) -> np.ndarray:
        moment = np.einsum("dk,dkij->kij", share / share.sum(axis=0), covariance[chosen])
        traces = (moment.reshape(len(moment), -1).conj() @ precision.mT).real
        return -(log_det[:, None] + traces) / 2

    return score


def factor_score(factors: np.ndarray) -> Score:
    """Score covariances I + F Fᴴ as `matrix_score` does, from their factors (draw, K, p, r)."""
    axes, roots, _ = np.linalg.svd(factors, full_matrices=False)
    dim, kappa = factors.shape[2], roots**2
    trace = dim + kappa.sum(axis=-1)
    log_det = np.log1p(kappa).sum(axis=-1) - dim * np.log(trace)
    # The inverse of I + F Fᴴ is I − G Gᴴ, for these G.
    shrinking = adjoint(axes * np.sqrt(kappa / (1 + kappa))[..., None, :])
    squared_norm = square(shrinking).sum(axis=(2, 3))

    def score(chosen: tuple[np.ndarray, np.ndarray], share: np.ndarray) -> np.ndarray:
        some = np.linspace(0, len(share) - 1, _FACTORS_IN_REFERENCE).astype(int)
        weight = share[some] / share[some].sum(axis=0) / trace[chosen][some]
        columns = factors[chosen][some] * np.sqrt(weight)[..., None, None]
        explained = [
            level * squared_norm + square(shrinking @ np.hstack(own)).sum((2, 3))
            for level, own in zip(weight.sum(axis=0), columns.swapaxes(0, 1), strict=True)
        ]
        return -(log_det[:, None] + trace[:, None] * (1 - np.stack(explained, axis=1))) / 2

    return score
