"""Draws by site, as users see them, and a mixture's as one law.

Every family's draws have the sites in `SITES`, latent or derived from the latent ones, and "axes"
if its components have several. In the law, as in EM, a background is the last component, whose κ is
zero.
"""

from collections.abc import Iterable, Mapping
from typing import Any

import jax
import numpy as np

from numpyro_watson.families.components import Parameters, take, with_uniform

SITES = ("weights", "loc", "concentration")  # in the order of `Parameters`
AXES, MATRIX, FACTOR, BACKGROUND = "axes", "matrix", "factor", "background_weight"
FAMILY = "axial_family"  # in the `infer` of a ready model's rows, by which a trace shows its family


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
    components = Parameters(*(sites[name] for name in SITES))._replace(axes=sites.get(AXES))
    return with_uniform(components, sites[BACKGROUND]) if BACKGROUND in sites else components


def weight_sites(weights: Any, background: bool) -> dict[str, Any]:
    """Split the weights of all places, of which a background's is the last."""
    if background:
        return {"weights": weights[..., :-1], BACKGROUND: weights[..., -1]}
    return {"weights": weights}


def component_sites(components: Parameters) -> dict[str, Any]:
    named = zip((*SITES[1:], AXES), components[1:], strict=True)
    return {name: value for name, value in named if value is not None}


def sites_of(law: Parameters, background: bool) -> dict[str, Any]:
    """The inverse of `law_of`. A background needs only its weight."""
    components = take(law, np.s_[: law.weights.shape[-1] - background])
    return weight_sites(law.weights, background) | component_sites(components)


def in_real_parts(sites: Mapping[str, Any]) -> dict[str, Any]:
    """Replace each complex site by two, <name>_real and <name>_imag, for ArviZ and NumPyro."""
    found: dict[str, Any] = {}
    for name, value in sites.items():
        is_real = not np.iscomplexobj(value)
        found |= (
            {name: value} if is_real else {f"{name}_real": value.real, f"{name}_imag": value.imag}
        )
    return found


def pooled(samples: Mapping[str, Any]) -> Parameters:
    """The laws drawn by all chains, along one first dimension."""
    return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), law_of(samples))
