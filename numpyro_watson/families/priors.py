"""What the ready Bayesian models and NUTS need from a family: priors, and coordinates.

A site is a named latent variable of a NumPyro model. A family's sites hold its components'
parameters, each with a first dimension over the K components. The mixing weights are not among
them. Complex axes are complex here, as in results.
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from numpyro.distributions import Distribution, biject_to

from numpyro_watson.families.components import Parameters

Sites = dict[str, Any]
SitePriors = Mapping[str, Distribution]


def _axis_and_concentration(sites: Sites) -> Parameters:
    return Parameters(None, sites["loc"], sites["concentration"])


def _as_sites(components: Parameters) -> Sites:
    return {"loc": components.loc, "concentration": components.kappa}


def _unconstrained(
    family: Any, priors: SitePriors, start: Parameters, rows: Array, is_settled: Array
) -> dict[str, Any]:
    return {name: biject_to(prior.support) for name, prior in priors.items()}


def _jittered(key: Array, family: Any, priors: SitePriors, fit: Parameters, rows: Array) -> Sites:
    """Add normal noise of variance 1 / rows to each of the family's coordinates."""
    sites, deviation = family.priors.sites(fit), (rows + 4) ** -0.5
    transforms = family.priors.coordinates(family, priors, fit, rows, jnp.bool(True))
    for number, (name, to) in enumerate(transforms.items()):
        z = to.inv(sites[name])
        noise = jax.random.normal(jax.random.fold_in(key, number), z.shape, z.dtype)
        sites[name] = to(z + (noise.T * deviation).T)
    return sites


class Priors(NamedTuple):
    """A family with the sites "loc" and "concentration" need give only `defaults`."""

    # For each site, a function (family, unit rows or None, number of components with any
    # background, kind) that returns its default prior. The argument <site>_prior replaces it.
    defaults: Mapping[str, Callable[..., Distribution]]
    # The components, with no weights, from their sites; and the sites from the components. NUTS
    # differentiates the first.
    components: Callable[[Sites], Parameters] = _axis_and_concentration
    sites: Callable[[Parameters], Sites] = _as_sites
    # (family, priors, a chain's first components, rows in each, whether all will keep their rows):
    # for each site, the transform from the real numbers that NUTS moves, as a pytree. It is best if
    # each of those numbers has a posterior deviation of about 1 / √rows.
    coordinates: Callable[..., dict[str, Any]] = _unconstrained
    # (key, family, priors, fitted components, rows in each): sites for a chain to start from, as
    # far from the fit as a posterior draw from so many rows would be.
    disperse: Callable[..., Sites] = _jittered
    # Whether one component's likelihood depends on the rows only through their scatter matrix.
    has_sufficient_scatter: bool = False
    # Any sites of which many values give one law, such as a factor, rebuilt in a standard form from
    # components whose axes have been aligned. Chains can then be compared on them.
    identified: Callable[[Parameters], Sites] = lambda components: {}
