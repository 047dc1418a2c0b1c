"""Scores how well each of a posterior draw's components corresponds to each of a reference.

The reference is an average of the draws as they are matched so far. A draw's component scores, for
a reference component, the mean log-density that it gives that component's rows. Arrays have a first
dimension over the pooled draws.
"""

from collections.abc import Callable

import numpy as np

from numpyro_watson.distributions.bingham_prior import log_variances
from numpyro_watson.geometry import adjoint, num_parts_of, square
from numpyro_watson.linalg.scatter import mean_axis
from numpyro_watson.runtime.programs import LITTLE, compiled
from numpyro_watson.special.kummer import watson_moments

# (the index of the reference's components among the draws', their weights) → the mean log-density
# (draw, reference component, draw's component), up to a constant
Score = Callable[[tuple[np.ndarray, np.ndarray], np.ndarray], np.ndarray]

_FACTORS_IN_REFERENCE = 8  # each adds its columns to the reference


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
