"""Joins the caps of a mixture into sets, each of which is a peak of the density.

A mixture needs several caps for a set that is oval, skewed or heavy-tailed. Between those caps the
density has no valley, or only one that chance could have made. Between two sets it has a true one.
"""

from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln

from numpyro_watson.fit.results import MixtureFit, has_background
from numpyro_watson.geometry import normalize_on_host
from numpyro_watson.sets.valleys import Arc, Peak, are_two_sets, middle_share

_STEPS = 21  # the points of an arc at which the density is evaluated

# A cap is only scatter if it is broad, and low beside both the uniform density and the highest cap.
_BROAD_KAPPA, _LOW_BESIDE_UNIFORM, _LOW_BESIDE_HIGHEST = 10.0, 4.0, 0.25
# Such caps are still a set if together they rise well above the uniform density, and no high cap
# stands on them, which is where they have over this share of their summit.
_CLEAR_OF_UNIFORM, _FOOT = 1.8, 0.04
_DIFFUSE = 1 / 3  # of the way from uniform rows to a single axis, by the largest eigenvalue
# Two peaks belong to one band if this share of the rows near them lies in the middle third of the
# way between. Two round sets have as much there if they are 4.2 standard deviations apart.
_MIN_MIDDLE_SHARE = 0.085
_GAP = 0.02  # a band is also broken wherever the density falls to this share of the lower peak
# A band is a girdle if the middle eigenvalue of its scatter matrix exceeds that of an even arc of
# 90° by a standard error, and is this many times the least.
_LONG, _THIN = 0.18, 3.0
_OFF_GIRDLE = np.sin(np.radians(15))  # the most that a peak may lie from the great circle
# A band that holds less of the sets' rows is no fold if it has several peaks, or a set at its pole.
_FOLD_SHARE = 0.9
_FAN_REACH = np.cos(np.radians(25))  # the most that a cap of a fan may lie from its set's peak


class Grouping(NamedTuple):
    """Each field has an entry for each cap."""

    top: np.ndarray  # the index of the cap at its set's peak, or −1 if it is scatter
    in_girdle: np.ndarray

    @property
    def tops(self) -> np.ndarray:
        return np.unique(self.top[self.top >= 0])


def group_caps(
    fit: MixtureFit, x: np.ndarray, weight: np.ndarray, allows_girdles: bool
) -> Grouping:
    """Group the caps fitted to the unit rows `x`. Without a background, none is scatter."""
    shares = np.asarray(fit.responsibilities(x), float)[:, : len(fit.loc)] * weight[:, None]
    is_broad = (np.asarray(fit.concentration) < _BROAD_KAPPA) & has_background(fit)
    is_used, heights = np.asarray(fit.weights) > 0, _heights(fit)
    own = np.diagonal(heights)
    is_minor = own < _LOW_BESIDE_HIGHEST * own.max()
    is_low = is_minor & (own < _LOW_BESIDE_UNIFORM)
    is_faint, of_minor = is_used & is_broad & is_low, heights @ is_minor
    summit = of_minor[is_faint].max(initial=0)
    is_cloud = summit < _CLEAR_OF_UNIFORM or np.any(of_minor[~is_minor] > _FOOT * summit)
    # A cloud takes several caps, of which some are not quite broad.
    in_cloud = is_low & is_faint.any() & is_cloud
    is_kept = is_used & ~(in_cloud & (np.asarray(fit.concentration) < 2 * _BROAD_KAPPA))
    grouping = _group(fit, is_kept, x, weight, shares, allows_girdles)
    # Broad caps can link far peaks into a set that covers most of the sphere. They are scatter too.
    is_link = np.zeros_like(is_kept)
    for members in (grouping.top == top for top in grouping.tops if not grouping.in_girdle[top]):
        if np.any(members & ~is_broad) and _is_diffuse(x, shares[:, members].sum(axis=1)):
            is_link |= members & is_broad
    if is_link.any():
        grouping = _group(fit, is_kept & ~is_link, x, weight, shares, allows_girdles)
    # A tighter cap of a cloud, if it is joined to a set, would draw the set's axis aside.
    is_fringe = in_cloud & ~is_low[grouping.top] & ~grouping.in_girdle
    return grouping._replace(top=np.where(is_fringe, -1, grouping.top))


def _group(
    fit: MixtureFit,
    is_kept: np.ndarray,
    x: np.ndarray,
    weight: np.ndarray,
    shares: np.ndarray,
    allows_girdles: bool,
) -> Grouping:
    """Join the caps that are kept. `shares` (n, K) parts each row's weight among the caps."""
    loc, every = np.asarray(fit.loc, float), np.arange(len(fit.loc))
    log_height = np.asarray(fit.log_prob(fit.loc), float)
    kappa, purity = np.asarray(fit.concentration), np.diag(fit.responsibilities(fit.loc))
    # Each cap's label at three levels: its set, its band, and all that it has met so far.
    top, band, met = (every.copy() for _ in range(3))
    # From the highest saddle down, as the contours would meet. Of equal ones, the shortest leads.
    for arc in sorted(
        _arcs(fit, np.flatnonzero(is_kept)), key=lambda arc: (-round(arc.lowest, 4), arc.length)
    ):
        if met[arc.ends[0]] == met[arc.ends[1]]:
            continue
        pair = top[[*arc.ends]]
        rows = [shares[:, top == k].sum(axis=1) for k in pair]
        peaks = [*map(Peak, loc[pair], log_height[pair], kappa[pair], purity[pair], rows)]
        are_two, weaker = are_two_sets(x, weight, shares[:, is_kept].sum(axis=1), peaks, arc)
        kept, other = pair[1 - weaker], pair[weaker]
        _join(met, kept, other)
        if not are_two:
            _join(top, kept, other)
        is_filled = middle_share(x, rows[0] + rows[1], *loc[pair]) > _MIN_MIDDLE_SHARE
        if not are_two or (is_filled and arc.lowest > log_height[pair].min() + np.log(_GAP)):
            _join(band, kept, other)

    top, in_girdle = np.where(is_kept, top, -1), np.zeros(len(loc), bool)
    for members in (is_kept & (band == k) for k in np.unique(band[is_kept]) if allows_girdles):
        tops = np.flatnonzero(members & (top == every))
        if (pole := girdle_pole(x, shares[:, members].sum(axis=1), loc[tops])) is None:
            continue
        is_alone = shares[:, members].sum() > _FOLD_SHARE * shares[:, is_kept].sum()
        has_set_at_pole = not is_alone and np.any(abs(loc[top == every] @ pole) > _FAN_REACH)
        is_ridge = len(tops) == 1 or (is_alone and members.sum() > len(tops))
        if is_ridge and not has_set_at_pole:
            top[members], in_girdle[members] = tops[log_height[tops].argmax()], True
        elif has_background(fit):  # joints that fan about a line: all but its peaks is scatter
            top[members & (abs(np.vecdot(loc, loc[top])) < _FAN_REACH)] = -1
    return Grouping(top, in_girdle)


def _join(labels: np.ndarray, kept: int, other: int) -> None:
    labels[labels == labels[other]] = labels[kept]


def _arcs(fit: MixtureFit, caps: np.ndarray) -> list[Arc]:
    """Return the arcs between neighbours among these caps, with the fitted density along each.

    Two caps are neighbours unless a third is nearer than they are to the middle of their arc.
    """
    loc, steps, paths = np.asarray(fit.loc, float), np.linspace(0, 1, _STEPS)[:, None], {}
    for i, j in combinations(caps, 2):
        path = normalize_on_host(
            loc[i] * (1 - steps) + loc[j] * np.copysign(steps, loc[i] @ loc[j])
        )
        if caps[abs(loc[caps] @ path[_STEPS // 2]).argmax()] in (i, j):
            paths[i, j] = path
    if not paths:
        return []
    points = np.concatenate([*paths.values()]).astype(fit.loc.dtype)
    log_density = np.asarray(fit.log_prob(points), float).reshape(len(paths), -1)
    return [Arc(*parts) for parts in zip(paths, paths.values(), log_density, strict=True)]


def _heights(fit: MixtureFit) -> np.ndarray:
    """Return the density (K, K) that each cap, by column, has at each axis, over the uniform."""
    parts = np.asarray(fit.responsibilities(fit.loc), float)[:, : len(fit.loc)]
    log_total = np.asarray(fit.log_prob(fit.loc), float) + log_area(fit.loc.shape[1])
    return parts * np.exp(np.minimum(log_total, 700))[:, None]


def _is_diffuse(x: np.ndarray, weight: np.ndarray) -> bool:
    largest, dim = np.linalg.eigvalsh((x.T * weight) @ x / weight.sum())[-1], x.shape[1]
    return (dim * largest - 1) / (dim - 1) < _DIFFUSE


def log_area(dim: int) -> float:
    """That of the sphere, whose uniform density is the reciprocal."""
    return np.log(2) + dim / 2 * np.log(np.pi) - gammaln(dim / 2)


def girdle_pole(x: np.ndarray, weight: np.ndarray, peaks: np.ndarray) -> np.ndarray | None:
    """Return the pole, if the rows make a long, thin band on a great circle through the `peaks`."""
    if x.shape[1] != 3:
        return None
    (least, middle, _), axes = np.linalg.eigh((x.T * weight) @ x / weight.sum())
    error = np.linalg.norm(weight * ((x @ axes[:, 1]) ** 2 - middle)) / weight.sum()
    is_band = middle - error > _LONG and middle > _THIN * least
    return axes[:, 0] if is_band and np.all(abs(peaks @ axes[:, 0]) < _OFF_GIRDLE) else None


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
