"""What EM and the search ask of a family of components. They know nothing else about it."""

from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np
from jax import Array

from numpyro_watson.linalg.eigenvectors import Shares
from numpyro_watson.tables.rows import Rows
from numpyro_watson.tables.sources import AnyBlocks

_SPLINTER_SHARE = 0.1  # of the mean component's rows
_SPLINTER_ROWS_PER_DIM = 0.5
SEED_STEP = -1  # the M-step that turns seeds or labels into components is not an iteration


class Mixture(NamedTuple):
    weights: Array  # (K,); zero marks a component that is empty, dropped or padding
    components: Any  # the family's named tuple of arrays (K, ...), among them the axes `loc` (K, p)


class Sums(NamedTuple):
    """The E-step's weighted sums over the rows, whose weights total one."""

    score: Array  # what EM maximises
    mass: Array  # (K,): each component's share of the weight
    rows: Array  # (K,): the rows in each component, whatever their weights
    statistics: Any  # the family's own


class Stage(NamedTuple):
    """Where in a run an M-step is taken."""

    step: Array  # the iterations so far, or SEED_STEP
    exact: Array  # it may be the last, so it must maximise the likelihood and not only raise it
    restricted: Array  # components must keep to the family's simplest form


class Update(NamedTuple):
    """The result of an M-step."""

    components: Any
    approximate: Array  # an iterative solver stopped short of full accuracy
    distance: Array  # (K,): how far each component moved, squared, in the Fisher metric of one row


class Family(Protocol):
    """A frozen dataclass of options, since it is part of what a program is compiled for.

    A family may have a restricted form that is harder to overfit, as Watson's has in caps without
    girdles. The search keeps some runs to that form.
    """

    @property
    def dim(self) -> int:
        """The real coordinates of a row: p, or 2p if it is complex. They may be held in fewer."""

    @property
    def fits_in_span(self) -> bool:
        """Whether a few rows in many dimensions may be fitted in a basis of their real span."""

    # The model

    def components(self, given: Any) -> Any:
        """From the parameters that a user gave as a start."""

    def blank(self, loc: Array) -> Any:
        """K uniform components. `loc` (K, p) is where a search for their axes may start."""

    def log_joint(self, mixture: Mixture, rows: Rows) -> Array:
        """log(weight × density) (K, n), up to a constant that `report` takes away."""

    def num_parameters(self, num_components: Any) -> Any:
        """The free ones, apart from the mixing weights."""

    def report(self, score: Any) -> tuple[str, Any]:
        """The score's name and value, as the user knows them."""

    # An iteration

    def statistics(self, components: Any, rows: Rows, odds: Array, scale: Array) -> Any:
        """The sums that the M-step needs, where `odds` (K, n) × `scale` (n,) weighs each row."""

    def m_step(
        self, blocks: AnyBlocks, shares: Shares, sums: Sums, old: Any, stage: Stage
    ) -> Update:
        """New components. One with no mass keeps its axis. `shares` serves for further passes."""

    @property
    def is_always_exact(self) -> bool:
        """Whether every M-step maximises the likelihood, whatever its stage."""

    def sharpness(self, components: Any) -> Array:
        """Each log-density's maximum less its minimum (K,), which sets its rounding error."""

    # Judging a run

    def is_degenerate(self, components: Any) -> Array:
        """Which components (K,) have collapsed, so that the likelihood has no maximum."""

    def overfit(self, mixture: Mixture, rows: Array) -> tuple[Array, Array]:
        """Which components (K,) have too few `rows`, and a penalty for what chance could gain."""

    @property
    def score_unit(self) -> float:
        """The change in the score that is worth about one in a row's log-likelihood."""

    # Starts

    @property
    def sample_rows(self) -> int:
        """The rows that a trial needs for each component."""

    @property
    def tries_every_form(self) -> bool:
        """Whether trials may leave the restricted form, or only the final runs."""

    def needs_restriction(self, blocks: AnyBlocks) -> Array:
        """Whether the table supports only the restricted form."""

    def candidates(
        self, first: Array, second: Array, direction: Array, coin: Array, restricted: Array
    ) -> Any:
        """Components through the rows `first` (C, p), and `second` too if they need two.

        `direction` (p,) and `coin` are random. Each leaf is (variants or 1, C or 1, ...).
        """

    def screen(self, components: Any, log_weight: Array, rows: Rows) -> tuple[Array, Array]:
        """A quick `log_joint` (..., n), and each row's squared distance, which is 1 if far."""

    def least_log_joint(self, log_weight: Array) -> Array:
        """A floor under `screen`, that of the broadest candidate, so that outliers do not rule."""


def is_splinter(dim: int, weights: Array, rows: Array) -> Array:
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
