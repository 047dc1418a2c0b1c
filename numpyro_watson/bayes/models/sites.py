"""Draws by site, as users see them, and a mixture's as one law.

In the law, as in EM, a background is the last component, whose κ is zero.
"""

from collections.abc import Iterable, Mapping
from typing import Any

import jax
import numpy as np

from numpyro_watson.families.components import Parameters, take, with_uniform

SITES = ("weights", "loc", "concentration")  # in the order of `Parameters`
BACKGROUND = "background_weight"


def site_names(argument: str, names: Any) -> list[str]:
    """One name, several, or None for none. Each comes once."""
    found = [names] if isinstance(names, str) else [] if names is None else names
    found = list(found) if isinstance(found, Iterable) else [found]
    if not all(isinstance(name, str) for name in found):
        raise ValueError(f"{argument} must be the names of sites, got {names!r:.60}")
    return list(dict.fromkeys(found))


def check_samples(samples: Any) -> None:
    if not isinstance(samples, Mapping):
        raise ValueError(f"samples must be a dict of draws by site, got {type(samples).__name__}")


def law_of(sites: Mapping[str, Any]) -> Parameters:
    """The sites may have any leading dimensions."""
    components = Parameters(*(sites[name] for name in SITES))
    return with_uniform(components, sites[BACKGROUND]) if BACKGROUND in sites else components


def sites_of(law: Parameters, background: bool) -> dict[str, Any]:
    """The inverse of `law_of`. A background needs only its weight."""
    components = take(law, np.s_[: law.weights.shape[-1] - background])
    sites = dict(zip(SITES, components[:3], strict=True))
    return sites | {BACKGROUND: law.weights[..., -1]} if background else sites


def pooled(samples: Mapping[str, Any]) -> Parameters:
    """The laws drawn by all chains, along one first dimension."""
    return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), law_of(samples))
