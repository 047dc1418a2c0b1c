"""The interface through which EM, and the search over its starts, use a mixture's components.

There are K components, and n rows in a block, which is one batch of the table's rows. A row's share
in a component is its weight times its responsibility. The score is what EM maximises, usually the
mean log-likelihood plus a constant. A seed is a starting component made from a few rows, usually a
Watson cap (κ ≥ 0) or girdle (κ ≤ 0).
"""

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
from numpyro_watson.geometry import (
    as_complex,
    as_real,
    log_sphere_area,
    orthonormalize,
    renormalize,
)
from numpyro_watson.linalg.eigenvectors import Shares
from numpyro_watson.special.kummer import log_ring_area
from numpyro_watson.tables.rows import DenseRows, Rows
from numpyro_watson.tables.sources import AnyBlocks

# `is_splinter` flags a component whose rows number less than both of these: a fraction of the mean
# for all components, and a multiple of the dimension.
_SPLINTER_SHARE = 0.1
_SPLINTER_ROWS_PER_DIM = 0.5
# The step number of the M-step that turns seeds or labels into the first components. It does not
# count as an iteration.
SEED_STEP = -1


class Sums(NamedTuple):
    """The E-step's sums over the rows, with the rows' weights scaled to total one."""

    score: Array  # what EM maximises
    mass: Array  # (K,): the sum of weight × responsibility
    rows: Array  # (K,): the sum of the responsibilities alone, a count of rows that ignores weights
    statistics: Any  # (K, ...): the sufficient statistics, from `Steps.statistics`
    counts: Any = None  # the expected counts for a `Chain`, if the labels form one

    @property
    def safe_mass(self) -> Array:
        """The mass, with one in place of an empty component's, so that it is safe to divide by."""
        return jnp.where(is_filled(self.mass), self.mass, 1)

    @property
    def means(self) -> Array:
        """The statistics, averaged over each component's rows."""
        return self.statistics / self.safe_mass.reshape(-1, *[1] * (self.statistics.ndim - 1))


class Stage(NamedTuple):
    """The point in a run of EM at which an M-step is taken."""

    step: Array  # the iterations so far, or SEED_STEP
    # Whether the step must maximise its objective and not merely raise it, as it may be the last.
    exact: Array
    is_last: Array  # whether the run has no iterations left after this one
    min_weight: Array  # the run drops lighter components


class Update(NamedTuple):
    """The result of an M-step."""

    components: Components
    approximate: Any = np.False_  # an iterative solver stopped short of full accuracy
    # (K,): the squared distance that each component moved, in the Fisher metric of one row. The
    # stopping rule uses it to detect progress that is too slow to show in a float32 log-likelihood.
    distance: Any = 0


@dataclasses.dataclass(frozen=True)
class Steps(ABC):
    """The operations that EM needs from one kind of component, and the options that govern them.

    Instances are frozen, because JAX treats them as static and compiles a program for each value.
    """

    # The number of real coordinates in a row: p, or 2p for complex rows. Rows that have been
    # reduced to their span (see `fits_in_span`) are stored with fewer coordinates than this.
    dim: int
    num_parts: int = 1  # the real numbers in each coordinate: 2 if the rows are complex
    shared_concentration: bool = False

    # Whether a table with far fewer rows than columns may be fitted in a basis of its rows' span.
    fits_in_span: ClassVar[bool] = False

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_static(cls)

    # Methods that every subclass must define

    @abstractmethod
    def log_normalizer(self, kappa: Array) -> Array:
        """Return the log-normalisers (K,) in the form that `log_joint` uses.

        They are stored with the components, since they cost too much to compute for each block.
        """

    @abstractmethod
    def log_joint(self, mixture: Mixture, rows: Rows) -> Array:
        """Return log(mixing weight × density) + `offset` for each component and row, (K, n)."""

    @abstractmethod
    def m_step(
        self, blocks: AnyBlocks, shares: Shares, sums: Sums, old: Mixture, stage: Stage
    ) -> Update:
        """Estimate new components from the E-step's `sums`.

        The result must be finite even for a component with no mass. If the sums are not enough, the
        method may read the table's `blocks` again, and `shares(block)` gives the rows' shares.
        """

    @abstractmethod
    def num_parameters(self, num_components: Any) -> Any:
        """Count the components' free parameters, leaving out the mixing weights."""

    @abstractmethod
    def from_round(self, laws: Components) -> Components:
        """Convert Watson caps and girdles, such as seeds, to similar components of this kind."""

    # Members that have a default

    @property
    def columns(self) -> int:
        """The number p of columns in the user's table, where a complex column counts once."""
        return self.dim // self.num_parts

    @property
    def num_axes(self) -> int:
        """The number of axes that each component holds."""
        return 1

    def as_given(self, vectors: Any) -> Any:
        """Convert stored vectors (..., dim) to the user's type, which may be complex."""
        return vectors if self.num_parts == 1 else as_complex(vectors)

    def as_stored(self, vectors: Any) -> Any:
        """The inverse of `as_given`."""
        return vectors if self.num_parts == 1 else as_real(vectors)

    @property
    def offset(self) -> Any:
        """A constant left out of the log-normalisers, where it would use up float32's digits."""
        return log_ring_area(self.dim, self.num_parts)

    def report(self, score: Any) -> tuple[str, Any]:
        """Return the name and the value under which the score is shown to the user."""
        return "mean log-likelihood", score - self.offset

    def mixture(self, parameters: Parameters) -> Mixture:
        """Build EM's `Mixture` from `parameters`, whose axes must be stored as real vectors."""
        weights, loc, kappa, axes = parameters
        if axes is not None:
            axes = self.as_stored(orthonormalize(self.as_given(axes)))
        loc = renormalize(loc) if axes is None else axes[:, 0]
        return Mixture(weights, Components(loc, kappa, self.log_normalizer(kappa), axes))

    def uniform(self, loc: Array) -> Components:
        """Return K uniform components. Their axes `loc` (K, p) serve only to start eigensolvers."""
        zeros = jnp.zeros(len(loc), loc.dtype)
        return self.from_round(Components(loc, zeros, zeros + self.uniform_log_normalizer))

    @property
    def uniform_log_normalizer(self) -> Any:
        return log_sphere_area(self.dim) - self.offset

    def statistics(self, components: Components, rows: Rows, odds: Array, scale: Array) -> Any:
        """Return one block's sufficient statistics, by default the scatter matrices (K, p, p).

        The rows' shares come as two factors, `odds` (K, n) × `scale` (n,).
        """
        assert isinstance(rows, DenseRows)
        return rows.scatter(odds * scale)

    def with_momentum(self, new: Mixture, old_loc: Array, rises: Array) -> Mixture:
        """Carry on each axis's last move, by Nesterov's rule, after `rises` of the score in a row.

        A component with several axes is left as it is, since they must stay orthogonal.
        """
        if new.components.axes is not None:
            return new
        loc, old = self.as_given(new.components.loc), self.as_given(old_loc)
        cos = jnp.sum(loc * old.conj(), axis=1, keepdims=True)  # which undoes any sign or phase
        pace = 1 - 1 / jnp.maximum(rises - 1, 1).astype(old_loc.dtype)
        ahead = renormalize(self.as_stored(loc + pace * cos * (cos.conj() * loc - old)))
        return new._replace(components=new.components._replace(loc=ahead))

    @property
    def pools_repeats(self) -> bool:
        """Whether the M-step must take all the copies of a row for one row, with their weight."""
        return False

    @property
    def is_always_exact(self) -> bool:
        """Whether every M-step maximises its objective, even when `Stage.exact` is false."""
        return True

    def sharpness(self, components: Components) -> Array:
        """Return the range (K,) of each component's log-density, which sets its rounding error."""
        return by_component(jnp.abs(components.kappa)).max(axis=1)

    def is_degenerate(self, kappa: Any) -> Any:
        """Flag the components (K,) with a κ at the limit, where the likelihood has no maximum."""
        return by_component(is_at_limit(kappa)).any(axis=1)

    def overfit(self, mixture: Mixture, rows: Array) -> tuple[Array, Any]:
        """Judge how much of a fit may be due to chance, given the `rows` (K,) in each component.

        Returns:
            Which components (K,) have too few rows to be trusted, and a penalty that the search
            subtracts from the total log-likelihood when it ranks fits.
        """
        return is_splinter(self.dim, mixture.weights, rows), 0

    @property
    def score_unit(self) -> float:
        """The change in the score that is worth about one unit of log-likelihood for each row."""
        return 1.0

    @property
    def seeding(self) -> Seeding:
        """The rules by which the search makes seeds for these components."""
        return Seeding(self.dim, self.num_parts)

    def screen(self, components: Components, log_weight: Array, rows: Rows) -> tuple[Array, Array]:
        """Score the rows against the components, for the search to compare starts.

        Returns:
            `log_joint` (K, n), which need not be precise here, and each row's squared distance
            from each component (K, n), scaled so that a far row has about 1.
        """
        logits = self.log_joint(Mixture(jnp.exp(log_weight), components), rows)
        return logits, 1 - rows.squared_cos(components.loc)


def is_splinter(dim: int, weights: Any, rows: Any) -> Any:
    """Flag the components (K,) with few `rows`, compared both with the others and with `dim`.

    At large p, a component fitted to a handful of near-duplicate rows adds more to the likelihood
    than a real cluster does.
    """
    present = weights > 0
    is_rare = rows * present.sum() < _SPLINTER_SHARE * rows.sum()
    return present & is_rare & (rows + 0.01 < _SPLINTER_ROWS_PER_DIM * dim)


def pooling_shares(mass: Array) -> Array:
    """Return the weights (K,) with which components are pooled to estimate a shared κ.

    They are proportional to `mass`, or equal if the uniform background has taken all the rows.
    """
    mass = jnp.where(is_filled(mass), mass, ~jnp.any(is_filled(mass)))
    return mass / jnp.sum(mass)


def is_filled(mass: Array) -> Array:
    """Flag the components whose `mass` is large enough for an M-step to divide by."""
    return mass > np.finfo(mass.dtype).tiny ** 0.5
