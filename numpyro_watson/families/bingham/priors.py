"""The prior on a Bingham component's matrix, and the coordinates in which our own NUTS moves it."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from numpyro_watson.distributions.bingham_prior import (
    BinghamPrior,
    BinghamTransform,
    log_stretch,
    log_variances,
)
from numpyro_watson.families.components import Parameters
from numpyro_watson.families.family import Priors, SitePriors, Sites
from numpyro_watson.families.likeness import matrix_score
from numpyro_watson.special.spectral import from_spectrum, in_basis, principal_axes


class MatrixCoordinates(NamedTuple):
    """`BinghamPrior`'s coordinates, taken along the axes of a chain's start and scaled to match.

    Along its own axes, a Bingham law's Fisher information is nearly diagonal. So NUTS needs no
    dense mass matrix, however the set is tilted.
    """

    axes: Array  # (K, p, p)
    scale: Array  # (K, p (p + 1) / 2 − 1)

    def __call__(self, z: Array) -> Array:
        return in_basis(self.axes.mT, BinghamTransform()(self.scale * z))

    def inv(self, matrix: Array) -> Array:
        return BinghamTransform().inv(in_basis(self.axes, matrix)) / self.scale

    def log_abs_det_jacobian(self, z: Array, matrix: Array) -> Array:
        """Up to a constant."""
        return BinghamTransform().log_abs_det_jacobian(self.scale * z, matrix)


def _coordinates(
    family: Any, priors: SitePriors, start: Parameters, rows: Array, is_settled: Array
) -> dict[str, Any]:
    # A row's information on a diagonal coordinate is about 1/2. On one that turns two axes towards
    # each other, it is larger by the square of `stretch`.
    stretch = log_stretch(log_variances(start.kappa))[(..., *np.triu_indices(family.dim, 1))]
    stretch = jnp.pad(stretch * is_settled, ((0, 0), (family.dim - 1, 0)))
    return {"matrix": MatrixCoordinates(start.axes, math.sqrt(2) * jnp.exp(-stretch))}


def _components(sites: Sites) -> Parameters:
    values, axes = principal_axes(jnp.asarray(sites["matrix"]))
    return Parameters(None, axes[..., 0, :], values - values[..., :1], axes)


def _sites(components: Parameters) -> Sites:
    values = components.kappa - jnp.mean(components.kappa, axis=-1, keepdims=True)
    return {"matrix": from_spectrum(values, components.axes)}


PRIORS = Priors(
    {"matrix": lambda family, *_: BinghamPrior(family.dim)},
    _components,
    _sites,
    _coordinates,
    has_sufficient_scatter=True,
    score=lambda family, sites, laws: matrix_score(sites["matrix"]),
    dims={"matrix": ("coordinate", "other_coordinate")},
)
