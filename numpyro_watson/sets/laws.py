"""Describes each set by one law, fitted to the rows in proportion to their membership of it.

Throughout, `x` (n, p) holds unit rows, `weight` (n,) their sampling weights, scaled to sum to the
effective number of rows, and `chance` (n, K) each row's probability of belonging to each set.
"""

import dataclasses
from typing import Any

import jax
import numpy as np
from scipy.special import chdtri

from numpyro_watson.families.components import Parameters
from numpyro_watson.fit.results import components_of
from numpyro_watson.fit.single import fit_bingham, fit_watson
from numpyro_watson.fit.uncertainty import BinghamUncertainty, Uncertainty, uncertainty

Errors = Uncertainty | BinghamUncertainty

# A row is a stray if it is so far from every set that a normal set would have such a row in only
# this fraction of surveys. It is small, since a set's spread is measured without its farthest rows.
_STRAY_LEVEL = 1e-4
_LEAST_VARIANCE = 1e-12


def _spectra(x: np.ndarray, shares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each set's variances (K, p − 1) about its mean axis, and their directions."""
    values, vectors = np.linalg.eigh([(x.T * own) @ x / own.sum() for own in shares.T])
    return np.maximum(values[:, :-1], _LEAST_VARIANCE), vectors[..., :-1]


def has_strays(x: np.ndarray, weight: np.ndarray, chance: np.ndarray) -> bool:
    """Whether some row lies too far from every set, allowing for the sets' oval shapes."""
    variances, directions = _spectra(x, chance * weight[:, None])
    distances = np.sum((x @ directions) ** 2 / variances[:, None], axis=-1)
    return distances.min(axis=0).max() > chdtri(x.shape[1] - 1, _STRAY_LEVEL / len(x))


def are_oval(x: np.ndarray, weight: np.ndarray, chance: np.ndarray) -> bool:
    """Whether BIC prefers oval sets to round ones, each taken as normal on its tangent plane."""
    variances, dim = _spectra(x, chance * weight[:, None])[0], x.shape[1]
    gain = (weight @ chance) @ np.log(variances.mean(axis=1, keepdims=True) / variances).sum(axis=1)
    return dim > 2 and gain > len(variances) * (dim * (dim - 1) / 2 - 1) * np.log(weight.sum())


def fit_laws(
    x: np.ndarray, weight: np.ndarray, chance: np.ndarray, is_oval: bool, has_cloud: bool
) -> tuple[Parameters, Errors]:
    """Return each set's Watson or Bingham law, with no weights, and its robust errors.

    A cloud's slope under a set is fitted as well, and moves the set as much as the doubt about its
    rows does. So that doubt then counts twice.
    """
    parts = []
    for own in chance.T:
        shares = (weight * own).astype(x.dtype)
        fit = (
            fit_bingham(x, sample_weight=shares)
            if is_oval
            else fit_watson(x, sample_weight=shares, kind="bipolar")
        )
        errors = jax.device_get(uncertainty(x, fit, sample_weight=shares, robust=True))
        law = jax.tree.map(lambda leaf: np.asarray(leaf)[0], components_of(fit))
        squares = (x @ (law.axes if is_oval else law.loc[None]).T).astype(float) ** 2
        parts.append((law, _doubted(errors, law.kappa, squares, weight, own, 1 + has_cloud)))
    return jax.tree.map(lambda *leaves: np.stack(leaves), *parts)


def _doubted(
    errors: Any, kappa: Any, squares: np.ndarray, weight: np.ndarray, own: np.ndarray, times: int
) -> Errors:
    """Allow for the doubt about which rows belong to the set, whose probabilities are `own` (n,).

    `squares` are the rows' cos² to each of the law's axes. The errors took `own` as known, but it
    moves with the law. For a parameter whose score is T, that widens the standard error by the
    ratio of the complete information Σ r T² to the observed information Σ r² T².
    """

    def ratio(squared_score: np.ndarray) -> np.ndarray:
        complete, observed = ((weight * own**power) @ squared_score + 1e-300 for power in (1, 2))
        return ((complete / observed) ** times).astype(errors.cone_degrees.dtype)

    of_axis = ratio(squares * (1 - squares).clip(min=0))
    of_kappa = ratio((squares - np.average(squares, axis=0, weights=weight * own)) ** 2)
    return scaled(errors, kappa, of_axis[0], of_axis[-1], of_kappa.reshape(np.shape(kappa)))


def scaled(errors: Any, kappa: Any, of_axis: Any, of_normal: Any, of_kappa: Any) -> Errors:
    """Multiply the errors of a law's mean axis, of its normal and of its κ by these factors."""
    kappa = np.asarray(kappa)[..., None]
    ends = (
        kappa
        + (errors.concentration_interval - kappa) * np.asarray(of_kappa, kappa.dtype)[..., None]
    )
    ends = np.where(ends * kappa > 0, ends, 0)
    angles = {
        name: np.minimum(value * (of_normal if name.startswith("normal") else of_axis), 90)
        for name, value in vars(errors).items()
        if name.endswith("degrees")
    }
    return dataclasses.replace(
        errors,
        concentration_error=errors.concentration_error * of_kappa,
        concentration_interval=ends,
        **angles,
    )
