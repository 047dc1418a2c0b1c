"""The table as the Gibbs sampler reads it, and sums over the rows of each component."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from numpyro_watson.bayes.models.problem import Problem
from numpyro_watson.bayes.models.table import Table, is_worth_a_scatter
from numpyro_watson.geometry import FLOAT32_RESOLUTION
from numpyro_watson.inputs.checks import is_traced
from numpyro_watson.linalg.scatter import host_spectrum
from numpyro_watson.special.batching import in_turn
from numpyro_watson.tables.rows import DenseRows, Rows, unpack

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
