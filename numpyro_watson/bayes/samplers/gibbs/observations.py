"""The table and the priors, as the Gibbs sampler's updates read them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from numpyro_watson.bayes.problem import Problem, unexpanded
from numpyro_watson.bayes.table import Table, is_worth_a_scatter
from numpyro_watson.distributions import Watson
from numpyro_watson.families.components import MAX_CONCENTRATION
from numpyro_watson.geometry import FLOAT32_RESOLUTION, normalize
from numpyro_watson.linalg.scatter import host_spectrum
from numpyro_watson.special.batching import in_turn
from numpyro_watson.tables.rows import DenseRows, Rows, unpack
from numpyro_watson.tracing import is_traced

# Up to this p, a sweep forms every component's scatter matrix, which costs little beside the rest.
_MAX_DIM_FOR_MATRICES = 12
_MAX_PACKED_SIZE = 2**23  # store the rows' outer products if they fit in this many numbers


class Spectra(NamedTuple):
    """The eigendecompositions of m scatter matrices Σ x xᵀ."""

    values: Any  # (m, p), in increasing order
    vectors: Any  # (m, p, p), in columns

    @classmethod
    def of(cls, matrices: Array) -> "Spectra":
        return cls(*in_turn(jnp.linalg.eigh, matrices))


class Observations(NamedTuple):
    """The rows, with the quantities that every sweep would otherwise compute again.

    In the methods, `members` (m, n) is one where a row belongs to a component, and otherwise zero.
    """

    rows: Rows
    present: Any  # (n,): false in the padding, extra rows that belong to no component
    outer: Any = None  # (n, p (p + 1) / 2): each x xᵀ's upper triangle, for a small, concrete table
    whole: Spectra | None = None  # the table's own, if its rows all belong to one component

    @classmethod
    def of(cls, problem: Problem) -> "Observations":
        rows, weight = Table.of(problem.source)
        table = cls(rows, weight > 0)
        if problem.num_places == 1 and is_worth_a_scatter(problem.source):
            values, vectors = (a.astype(weight.dtype) for a in host_spectrum(problem.source.x))
            return table._replace(whole=Spectra(values[None], vectors.T[None]))
        if is_traced(rows) or not table.has_cheap_spectra:
            return table
        first, second = np.triu_indices(problem.dim)
        if len(weight) * len(first) > _MAX_PACKED_SIZE:
            return table
        x = np.asarray(rows[0])
        return table._replace(outer=np.ascontiguousarray((x[first] * x[second]).T))

    @property
    def has_cheap_spectra(self) -> bool:
        is_narrow = isinstance(self.rows, DenseRows) and len(self.rows.x) <= _MAX_DIM_FOR_MATRICES
        return is_narrow or self.whole is not None

    def spectra(self, members: Array) -> Spectra:
        if self.whole is not None:
            return self.whole
        assert isinstance(self.rows, DenseRows)
        if self.outer is not None:
            return Spectra.of(unpack(members @ self.outer, len(self.rows.x)))
        return Spectra.of(lax.map(self.rows.scatter, members))

    def spread(self, members: Array, loc: Array) -> Array:
        """Return Σ cos² and Σ sin² of the angles between each component's rows and its axis.

        The result is (2, m). In float32, a very small Σ sin² has too few digits as a difference,
        and is summed from the rows' residuals instead.
        """
        count, t = jnp.sum(members, axis=1), jnp.sum(members * self.rows.squared_cos(loc), axis=1)
        sums = jnp.stack([t, count - t])
        if loc.dtype == jnp.float64:
            return sums

        def by_residuals() -> Array:
            return jnp.sum(members * jnp.stack(self.rows.squared_cos_sin(loc)), axis=-1)

        return lax.cond(jnp.any(sums[1] < FLOAT32_RESOLUTION * count), by_residuals, lambda: sums)


# The priors on the axes and on κ, as the Gibbs sampler's updates read them.
#
# Each component may have a prior of its own, so the functions take the components' indices,
# `places`.


def is_allowed(problem: Problem, kappa: Array) -> Array:
    """Whether the sampler may visit κ (..., K): inside its prior's support and the limit."""
    return problem.priors["concentration"].support(kappa) & (jnp.abs(kappa) <= MAX_CONCENTRATION)


def log_kappa_prior(problem: Problem, places: Array, kappa: Array) -> Array:
    """Return the log prior densities of `kappa` (..., m), which are −∞ where it is not allowed."""
    prior = problem.priors["concentration"]

    def log_prob(kappa: Array) -> Array:
        return jnp.where(is_allowed(problem, kappa), prior.log_prob(kappa), -jnp.inf)

    return _own(log_prob, places, kappa) if prior.batch_shape else log_prob(kappa)


def _own(function: Callable[[Array], Array], places: Array, values: Array) -> Array:
    """Evaluate all K priors at each of `values` (..., m), and keep that of its own component."""
    return function(values[..., None])[..., np.arange(len(places)), places]


def axis_prior(problem: Problem, places: Array, like: Array) -> tuple[Array, Array] | None:
    """Return the axes (m, p) and κ (m,) of Watson priors, in `like`'s type, or None if uniform."""
    prior, size = unexpanded(problem.priors["loc"]), problem.num_components
    if not isinstance(prior, Watson):
        return None
    loc = jnp.broadcast_to(normalize(jnp.asarray(prior.loc)), (size, problem.dim))
    kappa = jnp.broadcast_to(prior.concentration, (size,))
    return loc[places].astype(like.dtype), kappa[places].astype(like.dtype)


def log_axis_prior(problem: Problem, places: Array, loc: Array) -> Array | float:
    """Return the log prior densities of `loc` (..., m, p), up to a constant for each component."""
    if (prior := axis_prior(problem, places, loc)) is None:
        return 0.0
    return prior[1] * jnp.sum(prior[0] * loc, axis=-1) ** 2


def has_only_caps(problem: Problem) -> bool:
    """Whether no κ can be negative, neither a component's nor that of a prior on an axis."""
    kappa = getattr(unexpanded(problem.priors["loc"]), "concentration", 0)
    return problem.kind == "bipolar" and not is_traced(kappa) and np.min(kappa) >= 0
