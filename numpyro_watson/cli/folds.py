"""Finds the sets that are only stretches of one girdle.

A fold's poles seldom follow a Bingham law along their great circle: they gather at the limbs. With
enough rows, BIC then cuts the girdle into sets. Unlike true sets, these have no gaps between them.
"""

from itertools import combinations

import numpy as np
from scipy.sparse.csgraph import connected_components

from numpyro_watson.fit.results import MixtureFit, components_of, family_of

# Between two equal round sets, the density falls so low if they are 4.3 standard deviations apart.
_GAP = 0.2  # of the lower peak
_OFF_GIRDLE = np.sin(np.radians(15))  # the most that a stretch's mode may lie from the great circle
# Rows make a girdle if their scatter matrix's middle eigenvalue is this large, and this many times
# the least. The first is that of an even arc of 90°.
_LONG, _THIN = 0.18, 3.0
_MOST_SETS = 10  # among which every group is tried
_STEPS = np.linspace(0, 1, 41)[:, None]


def girdles(fit: MixtureFit) -> dict[int, np.ndarray]:
    """The normal of each set that is a girdle, by its place in the fit."""
    weights, axes, kappa, _ = family_of(fit).as_round(components_of(fit))
    return {int(k): np.asarray(axes[k], float) for k in np.flatnonzero((kappa < 0) & (weights > 0))}


def as_folds(fit: MixtureFit, x: np.ndarray, weight: np.ndarray | None) -> np.ndarray | None:
    """The rows' labels once the largest such girdle is one set, or None if there is none."""
    size = int(np.count_nonzero(fit.weights))
    if size < 2:
        return None
    labels, modes = np.asarray(fit.predict(x)), np.asarray(fit.loc[:size], float)
    weight = np.ones(len(x)) if weight is None else weight
    is_linked = _links(fit, modes)
    counts = range(size, 1, -1) if size <= _MOST_SETS else [size]
    for group in (list(group) for n in counts for group in combinations(range(size), n)):
        own, num_pieces = (
            np.isin(labels, group),
            connected_components(is_linked[group][:, group])[0],
        )
        if num_pieces == 1 and own.any() and _is_girdle(x[own], weight[own], modes[group]):
            kept, joined = np.unique(np.where(own, group[0], labels), return_inverse=True)
            return joined - (kept[0] < 0)
    return None


def _is_girdle(x: np.ndarray, weight: np.ndarray, modes: np.ndarray) -> bool:
    (least, middle, _), axes = np.linalg.eigh((x.T * weight) @ x / weight.sum())
    return middle > max(_LONG, _THIN * least) and (abs(modes @ axes[:, 0]) < _OFF_GIRDLE).all()


def _links(fit: MixtureFit, modes: np.ndarray) -> np.ndarray:
    """Whether the fitted density stays high all along the shorter arc between two modes."""
    pairs = list(combinations(range(len(modes)), 2))
    ends = [(modes[i], modes[j] * np.copysign(1, modes[i] @ modes[j])) for i, j in pairs]
    arcs = np.concatenate([a * (1 - _STEPS) + b * _STEPS for a, b in ends])
    density = np.asarray(fit.log_prob(arcs)).reshape(len(pairs), -1)
    is_linked = np.zeros((len(modes),) * 2, bool)
    lower_peak = density[:, [0, -1]].min(axis=1)
    is_linked[tuple(zip(*pairs, strict=True))] = density.min(axis=1) > lower_peak + np.log(_GAP)
    return is_linked
