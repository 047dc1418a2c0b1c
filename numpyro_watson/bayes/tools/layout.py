"""Reads from a user's draws of axes which dimensions run over draws, and whether labels switch.

NumPyro gives (draw, K, p) for K axes whose chains are pooled, and (chain, draw, p) for one axis
whose chains are not. The wrong reading would average different axes together.
"""

import numpy as np
from scipy.special import fdtri

from numpyro_watson.geometry import square

# Runs seldom have this many chains, and pooled draws nearly always number as many.
_MANY_CHAINS = 100
_NUM_PROBES = 8
# Independent chains give a variance ratio of about one, and seldom this much however slow they are.
_CLEAR_RATIO = 10.0
_NUM_PAIRS, _MAX_COMPONENTS = 64, 200


def count_sample_dimensions(axes: np.ndarray) -> int:
    """Return 1 for pooled unit `axes` and 2 for chains, or raise if shape and values disagree."""
    if axes.ndim == 2 or len(axes) > axes.shape[1] == 1:
        return 1
    first, second = axes.shape[:2]
    looks_pooled = first > second or first >= _MANY_CHAINS
    if looks_pooled != (first > 1 and _columns_differ(axes)):
        raise ValueError(
            f"draws, of shape {axes.shape}, may hold {first} pooled draws of {second} axes, or "
            f"{first} chains of {second} draws; pass sample_ndims=1 for the first, or "
            "sample_ndims=2 for the second"
        )
    return 1 if looks_pooled else 2


def _columns_differ(axes: np.ndarray) -> bool:
    """A two-way analysis of variance of cos² to a few fixed directions, for the second factor."""
    first, second = axes.shape[:2]
    values = square(axes @ np.random.default_rng(0).normal(size=(axes.shape[-1], _NUM_PROBES)))
    values -= values.mean(axis=1, keepdims=True)
    effects = values.mean(axis=0)
    between, within = first * np.mean(effects**2), np.var(values - effects) * first / (first - 1)
    by_chance = fdtri(second - 1, (first - 1) * (second - 1), 1 - 1e-6)
    return bool(between > max(_CLEAR_RATIO, by_chance) * within + np.finfo(np.float32).eps ** 2)


def require_steady_labels(axes: np.ndarray) -> None:
    """Raise if the draws (draw, K, p) hold the same K distinct axes, but in changing order."""
    if axes.ndim != 3 or not 1 < axes.shape[1] <= _MAX_COMPONENTS or len(axes) < _NUM_PAIRS:
        return
    first, second = axes[np.random.default_rng(0).integers(len(axes), size=(2, _NUM_PAIRS))]
    sin2 = np.maximum(1 - square(first @ second.conj().mT), np.finfo(np.float32).eps)
    is_paired_off = np.all(np.sort(sin2.argmin(axis=2)) == np.arange(axes.shape[1]), axis=1)
    nearest, namesake = sin2.min(axis=2).mean(), np.diagonal(sin2, 0, 1, 2).mean()
    if is_paired_off.mean() > 0.9 and namesake > _CLEAR_RATIO * nearest:
        raise ValueError(
            f"the {axes.shape[1]} axes in draws swap places, as a mixture's components do, so a "
            "summary would mix them; first pass get_samples(group_by_chain=True) through "
            "align_components"
        )
