"""The real and complex angular Gaussian families. `Family` and `Steps` document the methods.

A round law is symmetric about one axis: a Watson cap (κ ≥ 0) or girdle (κ ≤ 0).
"""

import dataclasses
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import Distribution

from numpyro_watson.distributions import AngularGaussian, ComplexAngularGaussian
from numpyro_watson.families.angular import m_step
from numpyro_watson.families.angular.errors import ERRORS
from numpyro_watson.families.angular.m_step import Form, quadratic_form
from numpyro_watson.families.angular.priors import FULL_RANK_PRIORS, LOW_RANK_PRIORS, factor_of
from numpyro_watson.families.components import MAX_CONCENTRATION, Components, Mixture, Parameters
from numpyro_watson.families.family import Family, Priors
from numpyro_watson.families.seeding import Seeding
from numpyro_watson.families.steps import Stage, Sums, Update, is_splinter
from numpyro_watson.inputs.checks import check_count
from numpyro_watson.linalg.eigenvectors import Shares
from numpyro_watson.runtime.host import namespace, to_host
from numpyro_watson.special.batching import in_turn
from numpyro_watson.tables.rows import Rows
from numpyro_watson.tables.sources import AnyBlocks

# A component counts as a girdle only if its rows reach all round the band. With this ratio between
# the band's least and greatest variances, a thin band at p = 3 has second moments of 0.8 and 0.2.
_GIRDLE_VARIANCE = 1 / 16


@dataclasses.dataclass(frozen=True)
class AngularGaussianFamily(Family):
    """A component has the covariance I + Σⱼ κⱼ uⱼ uⱼᴴ, with orthonormal axes uⱼ and falling κⱼ ≥ 0.

    It has `rank` axes. At full rank it has all p, and the last κ is zero.
    """

    rank: Any = None  # p − 1 is full rank, since the size of a covariance does not matter

    name = "angular_gaussian"
    options = ("rank",)
    fits_in_span = True
    errors = ERRORS

    def __post_init__(self) -> None:
        rank = self.columns if self.rank is None else check_count("rank", self.rank)
        if rank > self.columns:
            raise ValueError(f"rank is {rank}, but x has only {self.columns} columns")
        object.__setattr__(self, "rank", min(rank, self.columns - 1))

    @classmethod
    def of(cls, loc: Any, kappa: Any) -> Self:
        return dataclasses.replace(super().of(loc, kappa), rank=np.shape(kappa)[-1])

    @property
    def is_full(self) -> bool:
        return self.rank == self.columns - 1

    @property
    def num_axes(self) -> int:
        return self.rank + self.is_full

    @property
    def free_concentrations(self) -> range:
        return range(self.rank)

    @property
    def needs_matrices(self) -> bool:
        return self.is_full

    @property
    def pools_repeats(self) -> bool:
        return not self.is_full

    @property
    def priors(self) -> Priors:
        return FULL_RANK_PRIORS if self.is_full else LOW_RANK_PRIORS

    @property
    def least_rows(self) -> int:
        return self.rank + 1

    @property
    def leaner(self) -> str:
        return "pass a lower rank" if self.rank > 1 else "fit Watson laws"

    def law(self, parameters: Parameters) -> Distribution:
        law = AngularGaussian if self.num_parts == 1 else ComplexAngularGaussian
        return law.from_factor(factor_of(parameters, self.rank))

    def form(self, components: Components, rows: Rows) -> Form:
        return quadratic_form(components, rows, self.num_parts, self.is_full)

    def log_normalizer(self, kappa: Array) -> Array:
        return self.num_parts / 2 * jnp.sum(jnp.log1p(kappa), axis=1) + self.uniform_log_normalizer

    def log_joint(self, mixture: Mixture, rows: Rows) -> Array:
        level = jnp.log(mixture.weights) - mixture.components.log_normalizer
        return level[:, None] - self.dim / 2 * jnp.log(self.form(mixture.components, rows).total)

    def screen(self, components: Components, log_weight: Array, rows: Rows) -> tuple[Array, Array]:
        logits = self.log_joint(Mixture(jnp.exp(log_weight), components), rows)
        return logits, self.form(components, rows).total

    def statistics(self, components: Components, rows: Rows, odds: Array, scale: Array) -> Any:
        form = self.form(components, rows)
        return m_step.scatter(self, components, rows, form, odds * scale / form.total)

    def m_step(
        self, blocks: AnyBlocks, shares: Shares, sums: Sums, old: Mixture, stage: Stage
    ) -> Update:
        return m_step.m_step(self, blocks, shares, sums, old.components, stage)

    def num_parameters(self, num_components: Any) -> Any:
        angles = self.rank * self.columns - self.rank * (self.rank + 1) // 2
        return num_components * (self.num_parts * angles + self.rank)

    @property
    def seeding(self) -> Seeding:
        return Seeding(self.dim, self.num_parts, "auto" if self.is_full else "bipolar")

    def overfit(self, mixture: Mixture, rows: Array) -> tuple[Array, Any]:
        # Axes can pass through as many rows as the rank, and so lie close to a few more by chance.
        weights, enough = mixture.weights, min(2 * self.rank + 1, self.columns + 1)
        is_few = (weights > 0) & (weights < 1) & (rows < enough - 0.5)
        return is_few | is_splinter(self.dim, weights, rows), 0

    def from_round(self, laws: Components) -> Components:
        """Match the typical angle of each Watson law. The axes that it lacks are arbitrary."""
        basis = self._completed(laws.loc[:, None], self.rank + 1)
        is_girdle, places = laws.kappa[:, None] < 0, np.arange(self.num_axes)
        axes = jnp.where(is_girdle[..., None], basis[:, ::-1], basis)[:, : self.num_axes]

        precision, columns = 2 * abs(laws.kappa[:, None]) / self.num_parts, self.columns
        as_cap = jnp.maximum(precision - columns, precision / columns) * (places == 0)
        as_girdle = precision / (columns - 1) * (places < self.rank)
        kappa = jnp.minimum(jnp.where(is_girdle, as_girdle, as_cap), MAX_CONCENTRATION)
        return Components(axes[:, 0], kappa, self.log_normalizer(kappa), axes)

    def from_own(self, parameters: Parameters) -> Parameters:
        """Drop the weakest axes, or add arbitrary ones with κ = 0."""
        weights, loc, kappa, axes = parameters
        if (number := self.num_axes) == axes.shape[1]:
            return parameters
        kappa = jnp.pad(
            kappa[:, : self.rank], ((0, 0), (0, number - kappa[:, : self.rank].shape[1]))
        )
        return Parameters(weights, loc, kappa, self._completed(axes[:, :number], number))

    def _completed(self, axes: Array, number: int) -> Array:
        """Extend stored `axes` (K, m, p) to `number` orthonormal ones, in general position."""
        given = self.as_given(axes)
        generic = np.random.default_rng(0).normal(size=(number - axes.shape[1], given.shape[2]))
        others = jnp.broadcast_to(generic.astype(axes.dtype), (len(axes), *generic.shape))
        stacked = jnp.concatenate([given, others], axis=1)
        return self.as_stored(in_turn(lambda rows: jnp.linalg.qr(rows.mT)[0].mT, stacked))

    def as_round(self, parameters: Parameters) -> Parameters:
        """Approximate each component by a cap about its mode, or a girdle about its last axis.

        It is a girdle if it has full rank, and only its last variance is much below the others.
        """
        parameters = weights, loc, kappa, _ = to_host(parameters)
        xp, first, across = namespace(kappa), kappa[..., 0], self.columns - 1
        others = 1 + xp.sum(kappa[..., 1:], axis=-1) / across
        as_cap = self.num_parts / 2 * ((1 + first) / others - 1)
        as_cap += xp.minimum(as_cap * across, self.dim / 2)
        if not self.is_full or across == 1:
            return Parameters(weights, loc, as_cap)
        (normal, as_girdle), band = self.thinnest(parameters), (1 + kappa[..., -2]) / (1 + first)
        is_girdle = (band > _GIRDLE_VARIANCE) & (1 / (1 + first) < band**2)
        loc = xp.where(is_girdle[..., None], normal, loc)
        return Parameters(weights, loc, xp.where(is_girdle, as_girdle, as_cap))

    def axis_weights(self, kappa: Any) -> Any:
        return kappa**0.5

    def thinnest(self, parameters: Parameters) -> tuple[Any, Any]:
        if not self.is_full:
            return super().thinnest(parameters)
        precision = parameters.kappa[..., -2] * (self.columns - 1)
        return parameters.axes[..., -1, :], -self.num_parts / 2 * precision


@dataclasses.dataclass(frozen=True)
class ComplexAngularGaussianFamily(AngularGaussianFamily):
    """The angular Gaussian family for complex rows, whose phase is ignored."""

    num_parts: int = 2

    name = "complex_angular_gaussian"
