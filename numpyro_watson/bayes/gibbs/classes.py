"""The scatter matrix of each component's rows, kept up to date as their labels change."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from numpyro_watson.em.e_step import one_hot
from numpyro_watson.inputs.arrays import AnyArray
from numpyro_watson.inputs.checks import is_traced
from numpyro_watson.tables.rows import unpack

_MAX_PACKED_SIZE = 2**23  # numbers in the rows' stored outer products
_MAX_MOVED_SHARE = 1 / 32


class Classes(NamedTuple):
    labels: Array  # (n,)
    scatter: Array  # (K, p, p): Σ x xᵀ over each component's rows
    checksum: Array  # of the table, since a chain can be taken up again with another

    @classmethod
    def unknown(cls, x: AnyArray, size: int, chains: tuple[int, ...] = ()) -> "Classes":
        num_rows, dim = x.shape
        return cls(
            jnp.zeros((*chains, num_rows), jnp.int32),
            jnp.zeros((*chains, size, dim, dim), x.dtype),
            jnp.full(chains, jnp.inf, x.dtype),
        )

    def recount(self, x: AnyArray, labels: Array) -> "Classes":
        """Add up all the rows."""
        members = one_hot(labels, self.scatter)
        first, second = np.triu_indices(x.shape[1])
        if is_traced(x) or len(x) * len(first) > _MAX_PACKED_SIZE:
            scatter = lax.map(lambda member: (x.T * member) @ x, members)
        else:  # the outer products are a constant from the host
            scatter = unpack(members @ (x[:, first] * x[:, second]), x.shape[1])
        return Classes(labels, scatter, _checksum(x))

    def update(self, x: AnyArray, labels: Array, afresh: Array) -> "Classes":
        """Move only the rows whose labels changed, if they are few. Rounding errors build up."""
        room = int(_MAX_MOVED_SHARE * len(x)) + 1
        moved = labels != self.labels

        def move() -> Classes:
            _, index = lax.top_k(moved.astype(jnp.float32), room)  # the other rows' signs are zero
            rows = jnp.asarray(x)[index]
            sign = one_hot(labels[index], self.scatter) - one_hot(self.labels[index], self.scatter)
            change = (sign[:, None] * rows.T).reshape(-1, room) @ rows
            return Classes(labels, self.scatter + change.reshape(self.scatter.shape), self.checksum)

        afresh |= (jnp.sum(moved) > room) | (self.checksum != _checksum(x))
        return lax.cond(afresh, lambda: self.recount(x, labels), move)


def _checksum(x: AnyArray) -> Array:
    by_row, by_column = (np.cos(np.arange(size), dtype=x.dtype) for size in x.shape)
    return jnp.asarray(by_row @ x @ by_column)
