"""A group of n unit rows, dense or sparse, and the products that the fits compute from them.

The K axes μ are the rows of `loc`, of shape (K, p), and cos is the inner product μ·x of an axis and
a row. An array with a value for each axis and row has shape (K, n). That includes `shares`, the
rows' weights in each component, such as sample weight × responsibility.
"""

from collections.abc import Callable
from functools import reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from numpyro_watson.geometry import MAX_UNROLLED_DIM, squared_cos_sin, times_i

# For this many rows or fewer, a faster special case takes longer to compile than it saves.
FEW_ROWS = 512


class DenseRows(NamedTuple):
    x: Array  # (p, n): transposed, because XLA vectorises along the last dimension

    @property
    def dtype(self) -> np.dtype:
        return self.x.dtype

    def cos(self, loc: Array) -> Array:
        return loc @ self.x

    def inner_products(self, loc: Array) -> list[Array]:
        """Return the real parts (K, n) of the products with the axes, and any imaginary parts."""
        return [self.cos(loc)]

    def squared_cos(self, loc: Array) -> Array:
        return squared_modulus(self.inner_products(loc))

    def squared_cos_sin(self, loc: Array) -> tuple[Array, Array]:
        """Return cos² and sin² of each row's angle to each axis, to full relative precision.

        Since 1 − cos² loses its digits at small angles, sin² comes from the residual x − cos · μ.
        """
        if len(self.x) <= MAX_UNROLLED_DIM:
            pairs = list(zip(self.x, loc.T[:, :, None], strict=True))
            cos = reduce(jnp.add, (x * mu for x, mu in pairs))
            return cos**2, reduce(jnp.add, ((x - cos * mu) ** 2 for x, mu in pairs))
        return lax.map(lambda axis: squared_cos_sin(self.x, axis[:, None], axis=0), loc)

    def squared_distances(self, axes: Array, cos: Array) -> Array:
        """Return each row's squared distance (K, n) from the span of real axes (K, m, p).

        `cos` (K, m, n) holds the rows' cosines to the axes, which must be orthonormal. The distance
        comes from the residual, and so keeps its digits when it is small.
        """
        return lax.map(lambda one: jnp.sum((self.x - one[0].T @ one[1]) ** 2, axis=0), (axes, cos))

    def combine(self, coefficients: Array, dim: int) -> Array:
        """Return the linear combinations (K, p) of the rows with these `coefficients` (K, n)."""
        del dim
        return lax.optimization_barrier(self.x @ coefficients.T).T  # quicker than c @ xᵀ

    def scatter_times(self, shares: Array, vectors: Array) -> Array:
        """Return Σ share · x xᵀ v for each v in `vectors` (K, p), forming no p × p matrix."""
        return self.combine(shares * self.cos(vectors), vectors.shape[1])

    def scatter(self, shares: Array) -> Array:
        """Return the scatter matrices Σ share · x xᵀ, (..., p, p), for `shares` (..., n)."""
        return (self.x * shares[..., None, :]) @ self.x.T

    def packed_scatter(self, odds: Array, scale: Array) -> Array:
        """Return the upper triangles (K, p (p + 1) / 2) of Σ odds · scale · x xᵀ, for small p.

        `odds` (K, n) are unnormalised responsibilities, and `scale` (n,) is a factor for each row.
        """
        pairs = zip(*np.triu_indices(len(self.x)), strict=True)
        if len(scale) <= FEW_ROWS:
            return odds @ jnp.stack([scale * self.x[i] * self.x[j] for i, j in pairs], axis=1)
        # With K and p so small, a matrix–vector product for each entry of the triangle is quicker
        # than a single matrix product.
        scaled = lax.optimization_barrier(self.x * scale)
        return jnp.stack([odds @ (scaled[i] * self.x[j]) for i, j in pairs], axis=1)


class ComplexRows(DenseRows):
    """Complex rows z in C^p, stored as real vectors in R^2p.

    The axes are stored likewise, and each stands for the real plane spanned by μ and iμ. The
    methods defined here ignore the phase, with cos² = |μᴴz|². The inherited ones, such as `cos` and
    `scatter`, treat the rows as real vectors.
    """

    def inner_products(self, loc: Array) -> list[Array]:
        return jnp.split(self.cos(_with_times_i(loc)), 2)

    def squared_cos_sin(self, loc: Array) -> tuple[Array, Array]:
        parts, planes = self.inner_products(loc), jnp.stack([loc, times_i(loc)], axis=1)
        return squared_modulus(parts), self.squared_distances(planes, jnp.stack(parts, axis=1))

    def scatter_times(self, shares: Array, vectors: Array) -> Array:
        both = super().scatter_times(jnp.concatenate([shares, shares]), _with_times_i(vectors))
        along, beside = jnp.split(both, 2)
        return along - times_i(beside)


def squared_modulus(parts: list[Array]) -> Array:
    return reduce(jnp.add, (part**2 for part in parts))


def _with_times_i(loc: Array) -> Array:
    return jnp.concatenate([loc, times_i(loc)])


def dense_rows(x: Array, num_parts: int) -> DenseRows:
    """Wrap the unit rows stored as the columns of `x`: real at `num_parts` 1, and complex at 2."""
    return DenseRows(x) if num_parts == 1 else ComplexRows(x)


class Strips(NamedTuple):
    """A sparse matrix whose arrays have a fixed shape.

    A strip holds a fixed number of one line's nonzero entries, where a line is a row or a column. A
    line's last strip is padded with zeros.
    """

    values: Array  # (width, strips)
    places: Array  # (width, strips): each entry's index along its line
    owner: Array  # (strips,): the index of each strip's line, in increasing order

    def sums(self, term: Callable[[Array, Array], Array], vectors: Array, num_lines: int) -> Array:
        """Sum ``term(entry, the vectors' coordinates at its place)`` along each line."""
        # Without the barriers, XLA fuses the transposition and the last sum with the gathers, and
        # fails to share a product between the E-step and the M-step. That takes four times as long.
        flat, (values, places, owner) = lax.optimization_barrier((vectors.T.ravel(), self))
        table = flat.reshape(vectors.T.shape)
        by_strip = sum(
            term(value[:, None], table.at[place].get(mode="promise_in_bounds"))
            for value, place in zip(values, places, strict=True)
        )
        return jax.ops.segment_sum(lax.optimization_barrier(by_strip), owner, num_lines, True).T


class SparseRows(NamedTuple):
    """Sparse unit rows. They are held twice, since XLA gathers far faster than it scatters."""

    by_row: Strips
    by_column: Strips
    present: Array  # (n,): false in the padding, and for a row that was zero or not finite

    @property
    def dtype(self) -> np.dtype:
        return self.by_row.values.dtype

    def cos(self, loc: Array) -> Array:
        return self._row_sums(jnp.multiply, loc)

    def inner_products(self, loc: Array) -> list[Array]:
        return [self.cos(loc)]

    def squared_cos(self, loc: Array) -> Array:
        return self.cos(loc) ** 2

    def scatter_times(self, shares: Array, vectors: Array) -> Array:
        return self.combine(shares * self.cos(vectors), vectors.shape[1])

    def squared_cos_sin(self, loc: Array) -> tuple[Array, Array]:
        """Return cos² and sin² of each row's angle to each axis.

        sin² is the squared length of the residual x − cos · μ. It is summed in two parts: over the
        columns where the row has entries, and over the others, where the residual is −cos · μ.
        """
        cos = self.cos(loc)
        own = cos.T[self.by_row.owner]
        here = self._row_sums(lambda x, mu: (x != 0) * (x - own * mu) ** 2, loc)
        # Σ μ² over the other columns is the total minus the sum over the row's own columns, and
        # that difference can cancel badly. So each μ² is split into a multiple of `grid`, whose
        # sums are exact, and a tiny remainder.
        grid = 4 * jnp.finfo(loc.dtype).eps
        coarse = jnp.round(loc**2 / grid) * grid
        elsewhere = sum(
            jnp.sum(part, axis=1)[:, None] - self._row_sums(lambda x, mu: (x != 0) * mu, part)
            for part in (coarse, loc**2 - coarse)
        )
        return cos**2, here + cos**2 * jnp.maximum(elsewhere, 0)

    def squared_distances(self, axes: Array, cos: Array) -> Array:
        """Return sin² to the first axis less cos² to the others, or zero if that is rounding."""
        from_first = self.squared_cos_sin(axes[:, 0])[1]
        distance = from_first - jnp.sum(cos[:, 1:] ** 2, axis=1)
        return jnp.where(distance > 16 * jnp.finfo(cos.dtype).eps * from_first, distance, 0)

    def combine(self, coefficients: Array, dim: int) -> Array:
        return self.by_column.sums(jnp.multiply, coefficients, dim)

    def _row_sums(self, term: Callable[[Array, Array], Array], loc: Array) -> Array:
        return self.by_row.sums(term, loc, len(self.present))


Rows = DenseRows | SparseRows


def squared_cos_sin_where(rows: Rows, loc: Array, wanted: Array) -> tuple[Array, Array]:
    """As the rows' own method, which is slow on wide rows, but only for the axes `wanted` (K,)."""
    if loc.shape[1] <= MAX_UNROLLED_DIM:
        return rows.squared_cos_sin(loc)

    def one(axis: Array, is_wanted: Array) -> Array:
        def measure() -> Array:
            return jnp.concatenate(rows.squared_cos_sin(axis[None]))

        return lax.cond(is_wanted, measure, lambda: jnp.zeros_like(jax.eval_shape(measure)))

    both = lax.map(lambda pair: one(*pair), (loc, wanted))
    return both[:, 0], both[:, 1]


def unpack(packed: Array, dim: int) -> Array:
    """Rebuild symmetric matrices (K, p, p) from their upper triangles."""
    first, second = np.triu_indices(dim)
    index = np.empty((dim, dim), int)
    index[first, second] = index[second, first] = np.arange(len(first))
    return packed[:, index]
