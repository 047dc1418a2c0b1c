"""Measures how the rows thin out between two peaks of a fitted density."""

from typing import NamedTuple

import numpy as np

# The rows near a peak and near its saddle are counted through windows of the same shape. These are
# the windows' standard deviations: along the line between the two points, as fractions of its
# length, and across that line, as multiples of the spread of the peak's own rows.
_ALONG, _ACROSS = np.array([0.25, 0.35, 0.5, 0.7]), np.array([0.8, 1.5, 4.0])
_NEAR_CIRCLE = np.sin(np.radians(20))  # rows that lie further from a great circle do not fill it
_SAME_AXIS = 1e-6  # radians


class Arc(NamedTuple):
    """The shorter arc between the axes of two caps."""

    ends: tuple[int, int]  # the caps' indices
    points: np.ndarray  # (m, p)
    log_density: np.ndarray  # (m,), under the fitted mixture

    @property
    def lowest(self) -> float:
        return float(self.log_density.min())

    @property
    def saddle(self) -> np.ndarray:
        return self.points[self.log_density.argmin()]

    @property
    def length(self) -> float:
        return float(np.linalg.norm(self.points[-1] - self.points[0]))


def valley_score(
    x: np.ndarray, weight: np.ndarray, own: np.ndarray, saddle: np.ndarray, peak: np.ndarray
) -> float:
    """Return by how many standard errors the rows near `peak` outnumber those near `saddle`.

    `weight` (n,) is what each row counts for, and `own` the part of that which is the peak's. The
    score is the highest among windows of several sizes.
    """
    turn, gap, off = _on_great_circle(x, peak, saddle)
    if gap < _SAME_AXIS:
        return 0.0
    spread = max(np.average(off, weights=own), _SAME_AXIS**2)
    across = np.exp(-off / (2 * _ACROSS[:, None] ** 2 * spread))
    distance = (turn - [[0], [gap]] + np.pi / 2) % np.pi - np.pi / 2
    at_peak, at_saddle = np.exp(-((distance[:, None] / gap / _ALONG[:, None]) ** 2) / 2)
    excess = (at_peak - at_saddle)[:, None] * across * weight
    return float(np.max(excess.sum(axis=-1) / np.sqrt(np.sum(excess**2, axis=-1) + 1e-300)))


def middle_share(x: np.ndarray, weight: np.ndarray, first: np.ndarray, second: np.ndarray) -> float:
    """Return the share of the rows near two axes that lies in the middle third between them.

    The rows near them reach a third of the way beyond each. There are two ways round the great
    circle, and the one with the greater share counts.
    """
    turn, gap, off = _on_great_circle(x, first, second)
    weight = weight * (off < _NEAR_CIRCLE**2)
    lengths = np.array([[gap], [np.pi - gap]])
    from_middle = abs((turn - [[gap / 2], [(gap + np.pi) / 2]] + np.pi / 2) % np.pi - np.pi / 2)
    middle, near = ((from_middle <= lengths * sixths / 6) @ weight for sixths in (1, 5))
    return float(np.max(middle / np.maximum(near, 1e-300)))


def _on_great_circle(
    x: np.ndarray, start: np.ndarray, end: np.ndarray
) -> tuple[np.ndarray, float, np.ndarray]:
    """Return the rows' angles from `start` towards `end`, in [0, π), and that of `end` itself.

    The third result is each row's squared distance from the plane of the two axes.
    """
    end = end * np.copysign(1, end @ start)
    towards = end - (end @ start) * start
    sine = np.linalg.norm(towards)
    cos, sin = x @ start, x @ towards / max(sine, _SAME_AXIS)
    off = np.maximum(1 - cos**2 - sin**2, 0)
    return np.arctan2(sin, cos) % np.pi, float(np.arctan2(sine, end @ start)), off
