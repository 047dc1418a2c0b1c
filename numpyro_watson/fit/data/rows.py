"""A few unit rows, dense or sparse, and the products that the fits take with them.

Axes are (K, p), and whatever has a value for each axis and row is (K, n).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from numpyro_watson.geometry import squared_cos_sin


class DenseRows(NamedTuple):
    x: Array  # (p, n): the long dimension is last, where XLA vectorises

    def cos(self, loc: Array) -> Array:
        return loc @ self.x

    def squared_cos_sin(self, loc: Array) -> tuple[Array, Array]:
        """Both to full relative precision."""
        return lax.map(lambda axis: squared_cos_sin(self.x, axis[:, None], axis=0), loc)

    def combine(self, coefficients: Array, dim: int) -> Array:
        """Linear combinations (K, p) of the rows."""
        del dim
        return coefficients @ self.x.T

    def packed_scatter(self, odds: Array, scale: Array) -> Array:
        """The upper triangles (K, p (p + 1) / 2) of Σ odds · scale · x xᵀ, for small p."""
        # One product for each entry is quicker than a single one with so few rows and columns.
        scaled = lax.optimization_barrier(self.x * scale)
        pairs = zip(*np.triu_indices(len(self.x)), strict=True)
        return jnp.stack([odds @ (scaled[i] * self.x[j]) for i, j in pairs], axis=1)


class SparseRows(NamedTuple):
    """Each row's entries fill one or more strips of one width, which are padded with zeros."""

    values: Array  # (strips, width)
    columns: Array  # (strips, width)
    owner: Array  # (strips,): the row, in rising order
    present: Array  # (n,): false in the padding, and for a row with no direction

    def cos(self, loc: Array) -> Array:
        return self._row_sums(self.values[..., None] * self._at_columns(loc))

    def squared_cos_sin(self, loc: Array) -> tuple[Array, Array]:
        """The residual x − cos · μ has a part at the row's entries, and is −cos · μ elsewhere."""
        cos, stored = self.cos(loc), (self.values != 0)[..., None]
        residual = self.values[..., None] - cos.T[self.owner, None] * self._at_columns(loc)
        # Squares on a grid add up exactly, so the sum over the other columns is no lost difference.
        grid = 4 * jnp.finfo(loc.dtype).eps
        coarse = jnp.round(loc**2 / grid) * grid
        elsewhere = sum(
            jnp.sum(part, axis=1)[:, None] - self._row_sums(stored * self._at_columns(part))
            for part in (coarse, loc**2 - coarse)
        )
        return cos**2, self._row_sums(stored * residual**2) + cos**2 * jnp.maximum(elsewhere, 0)

    def combine(self, coefficients: Array, dim: int) -> Array:
        terms = self.values[..., None] * coefficients.T[self.owner, None]
        total = jnp.zeros((dim, len(coefficients)), terms.dtype)
        return total.at[self.columns].add(terms, mode="promise_in_bounds").T

    def _at_columns(self, loc: Array) -> Array:
        return loc.T.at[self.columns].get(mode="promise_in_bounds")

    def _row_sums(self, terms: Array) -> Array:
        by_strip = jnp.sum(terms, axis=1)
        return jax.ops.segment_sum(by_strip, self.owner, len(self.present), True).T


Rows = DenseRows | SparseRows


def unpack(packed: Array, dim: int) -> Array:
    """Symmetric matrices (K, p, p) from their upper triangles."""
    first, second = np.triu_indices(dim)
    index = np.empty((dim, dim), int)
    index[first, second] = index[second, first] = np.arange(len(first))
    return packed[:, index]
