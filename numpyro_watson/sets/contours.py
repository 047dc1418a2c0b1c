"""The kernel that a net's contours are drawn with, and the peaks that it shows along a girdle."""

import numpy as np

_MIN_SCORE = 1.0  # the standard errors by which a peak stands above its saddle, to be listed
_BINS, _CLIMBS = 180, 50
_SAME_PEAK = np.cos(np.radians(5))


def usual_bandwidth(weight: np.ndarray) -> float:
    """The kernel's standard deviation in degrees. It shrinks with the effective number of rows."""
    return 18 * (weight.sum() ** 2 / (weight @ weight)) ** (-1 / 6)


def kernel_kappa(bandwidth: float) -> float:
    return 0.5 / np.radians(bandwidth) ** 2


def girdle_peaks(x: np.ndarray, weight: np.ndarray, axes: np.ndarray) -> np.ndarray:
    """Return the peaks (m, 3), highest first, of a girdle that runs through the two `axes`.

    The rows' angles along the girdle show roughly where the peaks are. From each such start, mean
    shift then climbs the density on the sphere.
    """
    from scipy.signal import find_peaks  # which takes over half a second to import

    kappa, turns = kernel_kappa(usual_bandwidth(weight)), np.arange(_BINS) * np.pi / _BINS
    bins = np.round(np.arctan2(x @ axes[1], x @ axes[0]) / turns[1]).astype(int) % _BINS
    kernel = np.exp(-kappa * np.sin(turns[:, None] - turns) ** 2)
    density, variances = (
        kernel @ np.bincount(bins, weight, _BINS),
        np.bincount(bins, weight**2, _BINS),
    )
    # The circle is cut open at its lowest point, so that no peak lies at an end.
    order = (density.argmin() + np.arange(_BINS + 1)) % _BINS
    places, found = find_peaks(density[order], prominence=0)
    tops, left, right = (order[own] for own in (places, found["left_bases"], found["right_bases"]))
    saddles = np.where(density[left] > density[right], left, right)
    errors = np.sqrt((kernel[tops] - kernel[saddles]) ** 2 @ variances)
    starts = turns[[density.argmax(), *tops[found["prominences"] > _MIN_SCORE * errors]]]

    peaks = np.c_[np.cos(starts), np.sin(starts)] @ axes[:2]
    for _ in range(_CLIMBS):
        heights = np.exp(kappa * ((cos := peaks @ x.T) ** 2 - 1)) * weight
        peaks = (heights * cos) @ x
        peaks /= np.linalg.norm(peaks, axis=1, keepdims=True)
    peaks = peaks[np.argsort(-heights.sum(axis=1))]
    return peaks[~np.tril(abs(peaks @ peaks.T) > _SAME_PEAK, -1).any(axis=1)].astype(x.dtype)
