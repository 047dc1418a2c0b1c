"""Measures how the rows thin out between two peaks of a fitted density."""

from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np
from scipy.special import rel_entr

# A valley parts two sets if it is so many standard errors deep. Repeated readings of one face make
# clumps within a set, so peaks that are near, or part only slightly, need more evidence. Two that
# each hold a large share of the rows are no clumps. A pair needs the least score that it earns.
_SCORES = [
    # score, degrees apart, the lower peak's density over the saddle's, the smaller's share and rows
    (5.0, 0, 0.0, 0.0, 0),
    (3.8, 15, 1.6, 0.0, 0),
    (2.8, 35, 3.0, 0.0, 0),
    (3.0, 15, 2.5, 0.25, 35),
    (2.0, 40, 4.0, 0.25, 0),
]
# Nor is a far peak a clump if it has most of the density there, and is much the tighter.
_FAR, _ALONE, _TIGHTER, _TIGHT_KAPPA, _SCORE_IF_TIGHT = 40, 0.8, 2.5, 30.0, 2.0
# Rows are counted in strips along the line from a peak to its saddle. The way to the next peak is
# cut into this many steps, and a strip's half-width is one of these multiples of the peak's spread.
_STEPS, _ACROSS = 12, np.array([1.2, 2.0, 4.0])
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


class Peak(NamedTuple):
    """A group of caps, and the one among them that marks its peak."""

    axis: np.ndarray
    log_height: float  # the fitted density there
    kappa: float
    purity: float  # the cap's share of that density
    rows: np.ndarray  # (n,), the part of each row's weight that is the group's


def are_two_sets(
    x: np.ndarray, weight: np.ndarray, in_caps: np.ndarray, peaks: list[Peak], arc: Arc
) -> tuple[bool, int]:
    """Return whether both `peaks` rise above the valley on `arc`, and the index of the weaker.

    `in_caps` (n,) is the part of each row's `weight` that is not scatter.
    """
    first, second = peaks
    counted = np.maximum(weight - in_caps, 0) + first.rows + second.rows
    scores = [
        _score(x, counted, own.rows, (own.axis, arc.saddle, other.axis))
        for own, other in (peaks, peaks[::-1])
    ]
    weaker = int(np.argmin(scores))
    degrees = np.degrees(np.arccos(min(abs(first.axis @ second.axis), 1)))
    depth = np.exp(min(first.log_height - arc.lowest, second.log_height - arc.lowest, 700))
    weak, strong = peaks[weaker], peaks[1 - weaker]
    size = min(first.rows.sum(), second.rows.sum())
    measured = np.array([degrees, depth, size / weight.sum(), size])
    needed = [score for score, *least in _SCORES if np.all(measured >= least)]
    is_tight = weak.kappa > max(_TIGHTER * strong.kappa, _TIGHT_KAPPA)
    needed += [_SCORE_IF_TIGHT] * bool(degrees > _FAR and weak.purity > _ALONE and is_tight)
    return scores[weaker] >= min(needed), weaker


def _score(
    x: np.ndarray, weight: np.ndarray, own: np.ndarray, path: tuple[np.ndarray, ...]
) -> float:
    """Return by how many standard errors the rows are denser at a peak than in its valley.

    `path` holds the peak, its saddle and the peak beyond. `weight` (n,) is what each row counts
    for, and `own` the part of that which is the first peak's. The score is the root of the
    binomial deviance, at its highest among all windows about the peak and all between the peaks.
    """
    peak, saddle, beyond = path
    turn, gap, off = _on_great_circle(np.vstack([x, beyond]), peak, saddle)
    if gap < _SAME_AXIS:
        return 0.0
    step = max(gap, gap + (turn[-1] - gap + np.pi / 2) % np.pi - np.pi / 2) / _STEPS
    spread = max(np.average(off[:-1], weights=own), _SAME_AXIS**2)
    in_strip = off[:-1] < _ACROSS[:, None] ** 2 * spread
    back = min(_STEPS // 2, int(np.pi / step) - _STEPS)  # the steps behind the peak
    place = ((turn[:-1] + back * step) % np.pi / step).astype(int).clip(max=back + _STEPS)

    def totals(values: np.ndarray) -> np.ndarray:
        counts = [np.bincount(place + 1, values * one, back + _STEPS + 2) for one in in_strip]
        return np.cumsum(counts, axis=1)

    half, start, end = np.array(list(combinations_with_replacement(range(1, _STEPS + 1), 3))).T
    windows = (back - np.minimum(half, back), back + half), (back + start, back + end)
    (at_peak, in_valley), squares = (
        [total[:, last] - total[:, first] for first, last in windows]
        for total in (totals(weight), totals(weight**2))
    )
    widths = [last - first for first, last in windows]
    both = at_peak + in_valley
    expected = both * widths[0] / sum(widths)
    deviance = 2 * (rel_entr(at_peak, expected) + rel_entr(in_valley, both - expected))
    worth = both / (sum(squares) + 1e-6)  # of a unit of weight, in rows; rounding errors have none
    return float(np.sqrt(np.max(deviance * worth, where=at_peak > expected + 1e-9, initial=0)))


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
