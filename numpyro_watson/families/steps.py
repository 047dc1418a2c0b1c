"""What EM and the search ask of a mixture's components. They know nothing else about them."""

import dataclasses
from abc import ABC, abstractmethod
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from numpyro_watson.families.components import (
    Components,
    Mixture,
    Parameters,
    by_component,
    is_at_limit,
)
from numpyro_watson.families.seeding import Seeding
from numpyro_watson.geometry import log_sphere_area, orthonormalize, renormalize
from numpyro_watson.linalg.eigenvectors import Shares
from numpyro_watson.special.kummer import log_ring_area
from numpyro_watson.tables.rows import DenseRows, Rows
from numpyro_watson.tables.sources import AnyBlocks

_SPLINTER_SHARE = 0.1  # of the mean component's rows
_SPLINTER_ROWS_PER_DIM = 0.5
SEED_STEP = -1  # the M-step that turns seeds or labels into components is not an iteration


class Sums(NamedTuple):
    """The E-step's weighted sums over the rows, whose weights total one."""

    score: Array  # what EM maximises
    mass: Array  # (K,): each component's share of the weight
    rows: Array  # (K,): the rows in each component, whatever their weights
    statistics: Array  # (K, ...): the family's own

    @property
    def safe_mass(self) -> Array:
        """The mass to divide by, which is one for an empty component."""
        return jnp.where(is_filled(self.mass), self.mass, 1)

    @property
    def means(self) -> Array:
        """The statistics, averaged over each component's rows."""
        return self.statistics / self.safe_mass.reshape(-1, *[1] * (self.statistics.ndim - 1))


class Stage(NamedTuple):
    """Where in a run an M-step is taken."""

    step: Array  # the iterations so far, or SEED_STEP
    exact: Array  # it may be the last, so it must maximise the likelihood and not only raise it


class Update(NamedTuple):
    """The result of an M-step."""

    components: Components
    approximate: Any = np.False_  # an iterative solver stopped short of full accuracy
    # (K,): how far each component moved, squared, in the Fisher metric of one row. With it, float32
    # can follow a climb that is too slow to show in the log-likelihood.
    distance: Any = 0


@dataclasses.dataclass(frozen=True)
class Steps(ABC):
    """A frozen dataclass of options, since it is part of what a program is compiled for."""

    dim: int  # the real coordinates of a row: p, or 2p if it is complex. They may be held in fewer.
    rank: int = 1  # the real dimensions that an axis spans: 2 if it is complex
    shared_concentration: bool = False

    # Whether a few rows in many dimensions may be fitted in a basis of their span.
    fits_in_span: ClassVar[bool] = False

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_static(cls)

    # What every kind of component must say

    @abstractmethod
    def log_normalizer(self, kappa: Array) -> Array:
        """Whatever (K,) `log_joint` needs that costs too much to work out for each block."""

    @abstractmethod
    def log_joint(self, mixture: Mixture, rows: Rows) -> Array:
        """log(weight × density) + `offset`, (K, n)."""

    @abstractmethod
    def m_step(
        self, blocks: AnyBlocks, shares: Shares, sums: Sums, old: Mixture, stage: Stage
    ) -> Update:
        """New components, finite even where they have no mass. `shares` serves further passes."""

    @abstractmethod
    def num_parameters(self, num_components: Any) -> Any:
        """The free ones, apart from the mixing weights."""

    @abstractmethod
    def from_round(self, laws: Components) -> Components:
        """Components like these Watson caps and girdles, which is what seeds are."""

    # What has a default

    @property
    def columns(self) -> int:
        """The user's p."""
        return self.dim // self.rank

    @property
    def offset(self) -> Any:
        """A constant that is left out of the normalisers, since it would cost float32 digits."""
        return log_ring_area(self.dim, self.rank)

    def report(self, score: Any) -> tuple[str, Any]:
        """The score's name and value, as the user knows them."""
        return "mean log-likelihood", score - self.offset

    def mixture(self, parameters: Parameters) -> Mixture:
        """From parameters whose axes are held as real vectors."""
        weights, loc, kappa, axes = parameters
        axes = None if axes is None else orthonormalize(axes) if self.rank == 1 else axes
        loc = renormalize(loc) if axes is None else axes[:, 0]
        return Mixture(weights, Components(loc, kappa, self.log_normalizer(kappa), axes))

    def uniform(self, loc: Array) -> Components:
        """K uniform components. `loc` (K, p) is where a search for their axes may start."""
        zeros = jnp.zeros(len(loc), loc.dtype)
        return self.from_round(Components(loc, zeros, zeros + self.uniform_log_normalizer))

    @property
    def uniform_log_normalizer(self) -> Any:
        return log_sphere_area(self.dim) - self.offset

    def statistics(self, components: Components, rows: Rows, odds: Array, scale: Array) -> Array:
        """The sums that the M-step needs, where `odds` (K, n) × `scale` (n,) weighs each row.

        By default they are the scatter matrices (K, p, p).
        """
        assert isinstance(rows, DenseRows)
        return rows.scatter(odds * scale)

    @property
    def is_always_exact(self) -> bool:
        """Whether every M-step maximises the likelihood, whatever its stage."""
        return True

    def sharpness(self, components: Components) -> Array:
        """Each log-density's maximum less its minimum (K,), which sets its rounding error."""
        return by_component(jnp.abs(components.kappa)).max(axis=1)

    def is_degenerate(self, kappa: Any) -> Any:
        """Which components (K,) have collapsed, so that the likelihood has no maximum."""
        return by_component(is_at_limit(kappa)).any(axis=1)

    def overfit(self, mixture: Mixture, rows: Array) -> tuple[Array, Any]:
        """Which components (K,) have too few `rows`, and a penalty for what chance could gain."""
        return is_splinter(self.dim, mixture.weights, rows), 0

    @property
    def score_unit(self) -> float:
        """The change in the score that is worth about one in a row's log-likelihood."""
        return 1.0

    @property
    def seeding(self) -> Seeding:
        return Seeding(self.dim, self.rank)

    def screen(self, components: Components, log_weight: Array, rows: Rows) -> tuple[Array, Array]:
        """A `log_joint` that need not be precise, and each row's squared distance, 1 if far."""
        logits = self.log_joint(Mixture(jnp.exp(log_weight), components), rows)
        return logits, 1 - rows.squared_cos(components.loc)


def is_splinter(dim: int, weights: Any, rows: Any) -> Any:
    """Which components (K,) have far fewer `rows` than the others, and than they have dimensions.

    At large p, such a handful of near-duplicates adds more to the likelihood than a real cluster.
    """
    present = weights > 0
    is_rare = rows * present.sum() < _SPLINTER_SHARE * rows.sum()
    return present & is_rare & (rows + 0.01 < _SPLINTER_ROWS_PER_DIM * dim)


def pooling_shares(mass: Array) -> Array:
    """Each component's part in a shared estimate; equal parts if a background has all the rows."""
    mass = jnp.where(is_filled(mass), mass, ~jnp.any(is_filled(mass)))
    return mass / jnp.sum(mass)


def is_filled(mass: Array) -> Array:
    """Which components have enough of the weight for an M-step to divide by it."""
    return mass > np.finfo(mass.dtype).tiny ** 0.5
