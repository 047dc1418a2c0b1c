"""Keeps the scatter matrix of each component's rows up to date as the rows' labels change.

A class is the set of rows that currently have one component's label, and a sweep is one iteration
of the Gibbs sampler. The table may end in padding, extra rows that belong to no class.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from numpyro_watson.em.assignment import one_hot
from numpyro_watson.inputs.arrays import AnyArray
from numpyro_watson.inputs.checks import is_traced
from numpyro_watson.tables.rows import unpack

_MAX_PACKED_SIZE = 2**23  # store the rows' outer products if they fit in this many numbers
_MAX_MOVED_SHARE = 1 / 32  # if a larger fraction of the labels change, all rows are summed again


class Observations(NamedTuple):
    """The table, with the quantities that every sweep would otherwise compute again."""

    x: Any  # (n, p) unit rows
    columns: Any  # (p, n): the transpose of x
    present: Any  # (n,): false in the padding
    outer: Any  # (n, p (p + 1) / 2): each x xᵀ's upper triangle; None if x is large or traced
    checksum: Any  # identifies the table, since a chain can be resumed with a different one

    @classmethod
    def of(cls, x: AnyArray, present: AnyArray | None = None) -> "Observations":
        first, second = np.triu_indices(x.shape[1])
        is_stored = not is_traced(x) and len(x) * len(first) <= _MAX_PACKED_SIZE
        by_row, by_column = (np.cos(np.arange(size), dtype=x.dtype) for size in x.shape)
        present = np.ones(len(x), bool) if present is None else present
        outer = x[:, first] * x[:, second] if is_stored else None
        return cls(x, x.T.copy(), present, outer, by_row @ x @ by_column)


class Classes(NamedTuple):
    """The rows' current labels, and the scatter matrices that those labels give."""

    labels: Array  # (n,): −1 in the padding, and K for a row of the uniform background
    scatter: Array  # (K, p, p): Σ x xᵀ over each component's rows
    checksum: Array  # the checksum of the table from which `scatter` was computed

    @classmethod
    def unknown(cls, x: AnyArray, size: int, chains: tuple[int, ...] = ()) -> "Classes":
        """Return a placeholder whose checksum matches no table, which forces a recount."""
        num_rows, dim = x.shape
        return cls(
            jnp.zeros((*chains, num_rows), jnp.int32),
            jnp.zeros((*chains, size, dim, dim), x.dtype),
            jnp.full(chains, jnp.inf, x.dtype),
        )

    def recount(self, table: Observations, labels: Array) -> "Classes":
        """Compute the scatter matrices for these `labels` from all the rows."""
        members = one_hot(labels, self.scatter)
        if table.outer is None:
            scatter = lax.map(lambda member: (table.columns * member) @ table.x, members)
        else:
            scatter = unpack(members @ table.outer, table.x.shape[1])
        return Classes(labels, scatter, jnp.asarray(table.checksum))

    def update(self, table: Observations, labels: Array, afresh: Array) -> "Classes":
        """Update the scatter matrices by moving only the rows whose labels changed.

        Such updates let rounding errors build up, so the caller sets `afresh` now and then to
        compute the matrices from all the rows. That is also done if many labels changed, or if the
        table is not the one from which the matrices came.
        """
        room = int(_MAX_MOVED_SHARE * len(labels)) + 1
        moved = labels != self.labels

        def move() -> Classes:
            # This picks every moved row, and fills up with unmoved ones, whose `sign` is zero.
            _, index = lax.top_k(moved.astype(jnp.float32), room)
            rows = jnp.asarray(table.x)[index]
            sign = one_hot(labels[index], self.scatter) - one_hot(self.labels[index], self.scatter)
            change = (sign[:, None] * rows.T).reshape(-1, room) @ rows
            return Classes(labels, self.scatter + change.reshape(self.scatter.shape), self.checksum)

        afresh |= (jnp.sum(moved) > room) | (self.checksum != table.checksum)
        return lax.cond(afresh, lambda: self.recount(table, labels), move)
