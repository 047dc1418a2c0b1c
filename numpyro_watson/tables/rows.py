"""A few unit rows, dense or sparse, and the products that the fits take with them.

Axes are (K, p), and whatever has a value for each axis and row is (K, n).
"""

from collections.abc import Callable
from functools import reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from numpyro_watson.geometry import MAX_UNROLLED_DIM, squared_cos_sin, times_i

FEW_ROWS = 512  # in a block this short, a shortcut takes longer to compile than it saves


class DenseRows(NamedTuple):
    x: Array  # (p, n): the long dimension is last, where XLA vectorises

    def cos(self, loc: Array) -> Array:
        return loc @ self.x

    def squared_cos(self, loc: Array) -> Array:
        return self.cos(loc) ** 2

    def squared_cos_sin(self, loc: Array) -> tuple[Array, Array]:
        """Both to full relative precision."""
        if len(self.x) <= MAX_UNROLLED_DIM:
            pairs = list(zip(self.x, loc.T[:, :, None], strict=True))
            cos = reduce(jnp.add, (x * mu for x, mu in pairs))
            return cos**2, reduce(jnp.add, ((x - cos * mu) ** 2 for x, mu in pairs))
        return lax.map(lambda axis: squared_cos_sin(self.x, axis[:, None], axis=0), loc)

    def combine(self, coefficients: Array, dim: int) -> Array:
        """Linear combinations (K, p) of the rows."""
        del dim
        return coefficients @ self.x.T

    def scatter_times(self, shares: Array, vectors: Array) -> Array:
        """Σ share · x xᵀ v for each of the `vectors` (K, p), with no matrix."""
        return self.combine(shares * self.cos(vectors), vectors.shape[1])

    def scatter(self, shares: Array) -> Array:
        """Σ share · x xᵀ, (..., p, p), for `shares` (..., n)."""
        return (self.x * shares[..., None, :]) @ self.x.T

    def packed_scatter(self, odds: Array, scale: Array) -> Array:
        """The upper triangles (K, p (p + 1) / 2) of Σ odds · scale · x xᵀ, for small p."""
        pairs = zip(*np.triu_indices(len(self.x)), strict=True)
        if len(scale) <= FEW_ROWS:
            return odds @ jnp.stack([scale * self.x[i] * self.x[j] for i, j in pairs], axis=1)
        # One product for each entry is quicker than a single one with so few rows and columns.
        scaled = lax.optimization_barrier(self.x * scale)
        return jnp.stack([odds @ (scaled[i] * self.x[j]) for i, j in pairs], axis=1)


class ComplexRows(DenseRows):
    """Rows z in C^p, held as real ones in R^2p. So are the axes, each of which spans μ and iμ.

    `cos` and `scatter` are those of the real rows. The others ignore the phase, with cos² = |μᴴz|².
    """

    def squared_cos(self, loc: Array) -> Array:
        along, beside = jnp.split(self.cos(_with_times_i(loc)), 2)
        return along**2 + beside**2

    def squared_cos_sin(self, loc: Array) -> tuple[Array, Array]:
        def squared_residual(axis: Array) -> Array:
            plane = _with_times_i(axis[None])
            return jnp.sum((self.x - plane.T @ self.cos(plane)) ** 2, axis=0)

        return self.squared_cos(loc), lax.map(squared_residual, loc)

    def scatter_times(self, shares: Array, vectors: Array) -> Array:
        both = super().scatter_times(jnp.concatenate([shares, shares]), _with_times_i(vectors))
        along, beside = jnp.split(both, 2)
        return along - times_i(beside)


def _with_times_i(loc: Array) -> Array:
    return jnp.concatenate([loc, times_i(loc)])


def dense_rows(x: Array, rank: int) -> DenseRows:
    """For columns `x` whose axes span `rank` real dimensions."""
    return DenseRows(x) if rank == 1 else ComplexRows(x)


class SparseRows(NamedTuple):
    """Each row's entries fill one or more strips of one width, which are padded with zeros."""

    values: Array  # (width, strips)
    columns: Array  # (width, strips)
    owner: Array  # (strips,): the row, in rising order
    present: Array  # (n,): false in the padding, and for a row with no direction

    def cos(self, loc: Array) -> Array:
        return self._row_sums(jnp.multiply, loc)

    def squared_cos(self, loc: Array) -> Array:
        return self.cos(loc) ** 2

    def scatter_times(self, shares: Array, vectors: Array) -> Array:
        return self.combine(shares * self.cos(vectors), vectors.shape[1])

    def squared_cos_sin(self, loc: Array) -> tuple[Array, Array]:
        """The residual x − cos · μ has a part at the row's entries, and is −cos · μ elsewhere."""
        cos = self.cos(loc)
        own = cos.T[self.owner]
        here = self._row_sums(lambda x, mu: (x != 0) * (x - own * mu) ** 2, loc)
        # Squares on a grid add up exactly, so the sum over the other columns is no lost difference.
        grid = 4 * jnp.finfo(loc.dtype).eps
        coarse = jnp.round(loc**2 / grid) * grid
        elsewhere = sum(
            jnp.sum(part, axis=1)[:, None] - self._row_sums(lambda x, mu: (x != 0) * mu, part)
            for part in (coarse, loc**2 - coarse)
        )
        return cos**2, here + cos**2 * jnp.maximum(elsewhere, 0)

    def combine(self, coefficients: Array, dim: int) -> Array:
        own = coefficients.T[self.owner]

        def add(place: Array, total: Array) -> Array:
            terms = self.values[place, :, None] * own
            return total.at[self.columns[place]].add(terms, mode="promise_in_bounds")

        return lax.fori_loop(0, len(self.values), add, jnp.zeros((dim, own.shape[1]), own.dtype)).T

    def _row_sums(self, term: Callable[[Array, Array], Array], loc: Array) -> Array:
        """Σ term(entry, the axes at its column) over each row's entries."""
        by_strip = sum(
            term(values[:, None], loc.T.at[columns].get(mode="promise_in_bounds"))
            for values, columns in zip(self.values, self.columns, strict=True)
        )
        return jax.ops.segment_sum(by_strip, self.owner, len(self.present), True).T


Rows = DenseRows | SparseRows


def unpack(packed: Array, dim: int) -> Array:
    """Symmetric matrices (K, p, p) from their upper triangles."""
    first, second = np.triu_indices(dim)
    index = np.empty((dim, dim), int)
    index[first, second] = index[second, first] = np.arange(len(first))
    return packed[:, index]
