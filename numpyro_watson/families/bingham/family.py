"""The Bingham family of mixture components. `Family` and `Steps` document the methods.

A round law is symmetric about one axis: a Watson cap (κ ≥ 0) or girdle (κ ≤ 0).
"""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array
from numpyro.distributions import Distribution

from numpyro_watson.distributions import Bingham
from numpyro_watson.families.bingham.errors import ERRORS
from numpyro_watson.families.bingham.estimate import exponent, m_step
from numpyro_watson.families.bingham.priors import PRIORS
from numpyro_watson.families.components import (
    Components,
    Mixture,
    Parameters,
    coordinates,
    scatter_of,
)
from numpyro_watson.families.family import Family
from numpyro_watson.families.steps import Stage, Sums, Update
from numpyro_watson.geometry import reflect
from numpyro_watson.linalg.eigenvectors import Shares
from numpyro_watson.runtime.host import namespace, to_host
from numpyro_watson.special.bingham import bingham_moments
from numpyro_watson.tables.rows import Rows
from numpyro_watson.tables.sources import AnyBlocks

# A component counts as a girdle only if its density falls little along the band, so its
# next-to-last κ must exceed this. At p = 3, a thin band with this κ has eigenvalues near 0.8, 0.2
# and 0.
_GIRDLE_FALL = -3.0


@dataclasses.dataclass(frozen=True)
class BinghamFamily(Family):
    """A component has p orthonormal axes and a κ for each, in decreasing order from zero.

    The first axis is the mode.
    """

    # Whether the M-step shrinks components towards a round shape, as if by a prior of p − 1 rows.
    shrinks: bool = True

    name = "bingham"
    options = ("shared_concentration",)
    single_fit = "fit_bingham"
    errors = ERRORS
    priors = PRIORS

    def law(self, parameters: Parameters) -> Distribution:
        return Bingham.from_axes(parameters.axes, parameters.kappa)

    def log_normalizer(self, kappa: Array) -> Array:
        return bingham_moments(-kappa).log_integral - self.offset

    def log_joint(self, mixture: Mixture, rows: Rows) -> Array:
        return self.screen(mixture.components, jnp.log(mixture.weights), rows)[0]

    def screen(self, components: Components, log_weight: Array, rows: Rows) -> tuple[Array, Array]:
        fall = exponent(components.kappa, coordinates(components.axes, rows))
        steepest = jnp.minimum(components.kappa[:, -1:], -1)
        return fall + (log_weight - components.log_normalizer)[:, None], fall / steepest

    def statistics(self, components: Components, rows: Rows, odds: Array, scale: Array) -> Array:
        return scatter_of(coordinates(components.axes, rows), odds * scale)

    def m_step(
        self, blocks: AnyBlocks, shares: Shares, sums: Sums, old: Mixture, stage: Stage
    ) -> Update:
        prior_rows = self.shrinks * (self.dim - 1)
        return m_step(self, blocks, shares, sums, old.components, stage, prior_rows)

    def num_parameters(self, num_components: Any) -> Any:
        angles = num_components * (self.dim * (self.dim - 1) // 2)
        return angles + (self.shared_concentration or num_components) * (self.dim - 1)

    def from_round(self, laws: Components) -> Components:
        """Rewrite Watson caps and girdles as the Bingham laws with exactly the same densities."""
        identity, is_girdle = jnp.eye(self.dim, dtype=laws.loc.dtype), laws.kappa[:, None] < 0
        # This reflection swaps the first coordinate axis with ±loc.
        mirror = laws.loc + jnp.where(laws.loc < 0, -identity[0], identity[0])
        axes = reflect(identity, mirror[:, None])
        axes = jnp.where(is_girdle[:, None], axes[:, ::-1], axes)
        kappa = -abs(laws.kappa)[:, None] * jnp.where(is_girdle, identity[-1], 1 - identity[0])
        return Components(axes[:, 0], kappa, laws.log_normalizer, axes)

    def as_round(self, parameters: Parameters) -> Parameters:
        """Approximate each component by a girdle about its last axis, or a cap about its mode.

        It is a girdle if its density reaches all the way round a great circle, and falls much
        faster across that circle than along it.
        """
        weights, loc, kappa, axes = to_host(parameters)
        xp, last, next_to_last = namespace(kappa), kappa[..., -1], kappa[..., -2]
        is_girdle = (next_to_last > _GIRDLE_FALL) & (last < 2 * next_to_last)
        return Parameters(
            weights,
            xp.where(is_girdle[..., None], axes[..., -1, :], loc),
            xp.where(is_girdle, last, -kappa[..., 1:].mean(axis=-1)),
        )

    def axis_weights(self, kappa: Any) -> Any:
        return 1 / (1 - kappa)

    def thinnest(self, parameters: Parameters) -> tuple[Any, Any]:
        return parameters.axes[:, -1], parameters.kappa[:, -1] - parameters.kappa[:, -2]

    @property
    def num_axes(self) -> int:
        return self.dim

    @property
    def free_concentrations(self) -> range:
        return range(1, self.dim)

    @property
    def least_rows(self) -> int:
        return self.dim

    def overfit(self, mixture: Mixture, rows: Array) -> tuple[Array, Any]:
        # Any p rows lie near a hyperplane, and in a large table some lie close together by chance.
        # So a component of p rows or fewer is not trusted, unless it is the only one.
        return (mixture.weights > 0) & (mixture.weights < 1) & (rows < self.dim + 0.5), 0
