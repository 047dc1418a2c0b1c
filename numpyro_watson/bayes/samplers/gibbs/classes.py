"""The scatter matrix of each component's rows, kept up to date as their labels change."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from numpyro_watson.em.assignment import one_hot
from numpyro_watson.inputs.arrays import AnyArray
from numpyro_watson.inputs.checks import is_traced
from numpyro_watson.tables.rows import unpack

_MAX_PACKED_SIZE = 2**23  # numbers in the rows' stored outer products
_MAX_MOVED_SHARE = 1 / 32


class Observations(NamedTuple):
    """The table, with what every sweep would otherwise work out again."""

    x: Any  # (n, p) unit rows
    columns: Any  # their transpose
    present: Any  # (n,): false in the padding
    outer: Any  # (n, p (p + 1) / 2): the upper triangle of each x xᵀ, or None
    checksum: Any  # since a chain can be taken up again with another table

    @classmethod
    def of(cls, x: AnyArray, present: AnyArray | None = None) -> "Observations":
        first, second = np.triu_indices(x.shape[1])
        is_stored = not is_traced(x) and len(x) * len(first) <= _MAX_PACKED_SIZE
        by_row, by_column = (np.cos(np.arange(size), dtype=x.dtype) for size in x.shape)
        present = np.ones(len(x), bool) if present is None else present
        outer = x[:, first] * x[:, second] if is_stored else None
        return cls(x, x.T.copy(), present, outer, by_row @ x @ by_column)


class Classes(NamedTuple):
    labels: Array  # (n,); −1 in the padding, and K in a background
    scatter: Array  # (K, p, p): Σ x xᵀ over each component's rows
    checksum: Array  # of the table that was added up

    @classmethod
    def unknown(cls, x: AnyArray, size: int, chains: tuple[int, ...] = ()) -> "Classes":
        num_rows, dim = x.shape
        return cls(
            jnp.zeros((*chains, num_rows), jnp.int32),
            jnp.zeros((*chains, size, dim, dim), x.dtype),
            jnp.full(chains, jnp.inf, x.dtype),
        )

    def recount(self, table: Observations, labels: Array) -> "Classes":
        """Add up all the rows."""
        members = one_hot(labels, self.scatter)
        if table.outer is None:
            scatter = lax.map(lambda member: (table.columns * member) @ table.x, members)
        else:
            scatter = unpack(members @ table.outer, table.x.shape[1])
        return Classes(labels, scatter, jnp.asarray(table.checksum))

    def update(self, table: Observations, labels: Array, afresh: Array) -> "Classes":
        """Move only the rows whose labels changed, if they are few. Rounding errors build up."""
        room = int(_MAX_MOVED_SHARE * len(labels)) + 1
        moved = labels != self.labels

        def move() -> Classes:
            _, index = lax.top_k(moved.astype(jnp.float32), room)  # the other rows' signs are zero
            rows = jnp.asarray(table.x)[index]
            sign = one_hot(labels[index], self.scatter) - one_hot(self.labels[index], self.scatter)
            change = (sign[:, None] * rows.T).reshape(-1, room) @ rows
            return Classes(labels, self.scatter + change.reshape(self.scatter.shape), self.checksum)

        afresh |= (jnp.sum(moved) > room) | (self.checksum != table.checksum)
        return lax.cond(afresh, lambda: self.recount(table, labels), move)
