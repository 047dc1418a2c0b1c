"""Estimates how many rows share one face, since repeated readings are worth less than new ones.

Take the rows of one cap on its tangent plane. At waves too short for the cap's own shape to show,
the periodogram of independent rows has a mean of one. If each face is read m times, with an error
σ, the mean at the wavenumber k is 1 + (m − 1) exp(−k² σ²). Whittle's likelihood estimates m, which
is the design effect: the factor by which the variance of a mean grows.
"""

import numpy as np

from numpyro_watson.fit.results import MixtureFit
from numpyro_watson.sets.rounding import reading_step

_READINGS = np.geomspace(1, 100, 95)[:, None, None]
_ERRORS = np.radians([0, 1, 1.4, 1.7, 2])[:, None]
_FINEST_STEP = np.radians(4)  # at shorter waves, reading errors hide the repeats
_LEAST_KAPPA = 5.0  # a broader cap has no tangent plane to speak of
_LEAST_GAIN = 2.5  # in log-likelihood, which independent rows reach in one survey of 30


def design_effect(caps: MixtureFit, x: np.ndarray, weight: np.ndarray) -> float:
    """Return m for the unit rows `x`, whose density these `caps` outline."""
    if x.shape[1] > 3:
        return 1.0
    # The grid of rounded angles has a peak of its own, at this wavenumber.
    shortest = 2 * np.pi / max(reading_step(x.astype(float)), _FINEST_STEP)
    shares = np.asarray(caps.responsibilities(x), float).T * weight
    parts = [
        _periodogram(x.astype(float), own, axis, float(kappa), shortest)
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
