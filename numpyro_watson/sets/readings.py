"""Allows for field readings that are rounded, or that repeat one face.

Field angles are rounded, and many surveys log every steep joint as 90 and every level bed as 0.
Such rows lie exactly on a line or a point, where a likelihood has no bound.
"""

import numpy as np
from scipy.special import ndtri

from numpyro_watson.fit.results import MixtureFit
from numpyro_watson.geometry import normalize_on_host

# Estimates how many rows share one face, since repeated readings are worth less than new ones.
#
# Take the rows of one cap on its tangent plane. At waves too short for the cap's own shape to show,
# the periodogram of independent rows has a mean of one. If each face is read m times, with an error
# σ, the mean at the wavenumber k is 1 + (m − 1) exp(−k² σ²). Whittle's likelihood estimates m,
# which is the design effect: the factor by which the variance of a mean grows.

_READINGS = np.geomspace(1, 100, 95)[:, None, None]
_ERRORS = np.radians([0, 1, 1.4, 1.7, 2])[:, None]
_FINEST_STEP = np.radians(4)  # at shorter waves, reading errors hide the repeats
_LEAST_KAPPA = 5.0  # a broader cap has no tangent plane to speak of
_LEAST_GAIN = 2.5  # in log-likelihood; independent rows reach 2 in about one survey of 20


def design_effect(caps: MixtureFit, x: np.ndarray, weight: np.ndarray) -> float:
    """Return m for the unit rows `x`, whose density these `caps` outline."""
    if x.shape[1] > 3:
        return 1.0
    # The grid of rounded angles has a peak of its own, at this wavenumber.
    shortest = 2 * np.pi / max(reading_step(x.astype(float)), _FINEST_STEP)
    shares = np.asarray(caps.responsibilities(x), float).T * weight
    parts = [
        _periodogram(x.astype(float), own, np.asarray(axis), float(kappa), shortest)
        for own, axis, kappa in zip(shares, caps.loc, caps.concentration, strict=False)
        if kappa > _LEAST_KAPPA and own.any()
    ]
    wavenumber, power = np.concatenate([np.empty((2, 0)), *parts], axis=1)
    mean = 1 + (_READINGS - 1) * np.exp(-((wavenumber * _ERRORS) ** 2))
    gain = np.sum(power - power / mean - np.log(mean), axis=2).max(axis=1)
    return float(_READINGS[gain.argmax(), 0, 0]) if gain.max() > _LEAST_GAIN else 1.0


def _periodogram(
    x: np.ndarray, weight: np.ndarray, axis: np.ndarray, kappa: float, shortest: float
) -> np.ndarray:
    """Return the wavenumbers and the powers, (2, waves), at waves that are nearly independent."""
    is_near = weight > 1e-3 * weight.max()
    x, weight = x[is_near], weight[is_near]
    flat = (x * np.sign(x @ axis)[:, None]) @ np.linalg.svd(axis[None])[2][1:].T
    spread = (2 * kappa) ** -0.5
    reach = np.sqrt(np.log(max(weight.sum(), 1)) + 3) / spread  # of the cap's own shape
    spacing = np.sqrt(np.pi) / spread
    line = np.arange(-(shortest // spacing), shortest // spacing + 1) * spacing
    waves = np.reshape(np.meshgrid(*[line] * flat.shape[1]), (flat.shape[1], -1))
    waves = waves[:, waves.shape[1] // 2 :]  # a wave and its opposite have one power
    wavenumber = np.linalg.norm(waves, axis=0)
    is_used = (reach < wavenumber) & (wavenumber < shortest - reach)
    power = [abs(weight @ np.exp(1j * flat @ wave)) ** 2 for wave in waves.T[is_used]]
    return np.array([wavenumber[is_used], power / (weight @ weight)])


_LEAST_ERROR = 2.0  # degrees, as a standard deviation: a compass is seldom read better
_STEPS, _ERROR_PER_STEP = (5, 10), 0.45  # a grid of such normal laws is flat to within 4%
_ON_GRID = 2e-3  # degrees, which allows for float32
# These shares of whole dips, or of repeated rows, show rounding. A coarser step needs most rows.
_WHOLE, _REPEATED, _MOST = 0.15, 0.1, 0.6
_PILED, _MEMBER = 0.1, 0.5  # of the error's variance, and of a row's weight
_STRIDES = 1.2207440846 ** -np.arange(1, 4)  # Roberts's sequence, which fills a cube evenly


def reading_step(x: np.ndarray) -> float:
    """Return the step in radians of unit rows that are rounded field readings, and otherwise 0."""
    if x.shape[1] > 3:
        return 0.0
    bearing, across = np.degrees(np.arctan2(x[:, 0], x[:, 1])), np.hypot(x[:, 0], x[:, 1])
    tilt = np.degrees(np.arctan2(across, x[:, 2])) if x.shape[1] == 3 else bearing

    def is_on(angle: np.ndarray, step: float) -> np.ndarray:
        return abs(angle - step * np.round(angle / step)) < _ON_GRID

    if is_on(tilt, 1).mean() < _WHOLE and len(np.unique(x, axis=0)) > (1 - _REPEATED) * len(x):
        return 0.0
    telling = [angle[~is_on(angle, 90)] for angle in (bearing, tilt)]
    steps = (s for s in _STEPS for own in telling if is_on(own, s).sum() > _MOST * len(own) + 2)
    return np.radians(max(steps, default=1))


def spread(x: np.ndarray) -> np.ndarray:
    """Move each unit row by its reading error. Neither the rows' order nor their signs matter."""
    if not (step := reading_step(x.astype(float))):
        return x
    error = max(np.radians(_LEAST_ERROR), _ERROR_PER_STEP * step)
    sign = np.where(x @ _STRIDES[: x.shape[1]] < 0, -1, 1)[:, None]
    rank = np.argsort(np.lexsort((sign * x).round(4).T))
    offsets = ndtri((0.5 + (1 + rank[:, None]) * _STRIDES[: x.shape[1]]) % 1)
    return normalize_on_host(x + error * sign * offsets).astype(x.dtype)


def unpiled(x: np.ndarray, moved: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Return the rows as they were read, except for those of a set that lies on a line or a point.

    Such a set takes its `moved` rows, shifted so that its mean axis stays where it was. `shares`
    (n, K) parts each row's weight among the sets.
    """
    rows = x.copy()
    for own in shares.T:
        variances, axes = np.linalg.eigh((x.T * own) @ x / own.sum())
        if variances[0] < _PILED * np.mean((moved - x) ** 2):
            is_own, sign = own > _MEMBER * shares.sum(axis=1), np.sign(x @ axes[:, -1])[:, None]
            shifted = moved - sign * np.average(sign * (moved - x), axis=0, weights=own)
            rows[is_own] = normalize_on_host(shifted[is_own])
    return rows
