"""Finds the extreme eigenvectors of components' scatter matrices that the E-step did not form.

The table is read in passes, each a sum over all its blocks (batches of rows). `shares(block)` gives
each row's weight times its responsibility for each component, (K, n), and `mass` (K,) is the total
of those over the table.

Axes are stacked as (2, K, ...). First comes each component's top eigenvector, the axis of a cap
(κ ≥ 0), and then its bottom one, the axis of a girdle (κ ≤ 0). An axis's t is its eigenvalue, the
rows' mean cos² to it, and s is 1 − t.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from numpyro_watson.geometry import FLOAT32_RESOLUTION, general_position, renormalize
from numpyro_watson.linalg.eigenvectors import Shares, solve_directly, solve_without_matrices
from numpyro_watson.linalg.scatter import Axis, extreme_axes, inverse_cholesky
from numpyro_watson.runtime.host import branch
from numpyro_watson.tables.blocks import Block
from numpyro_watson.tables.rows import DenseRows, squared_cos_sin_where
from numpyro_watson.tables.sources import AnyBlocks

_MAX_SCATTER_SIZE = 2**25  # the most entries that the K scatter matrices may have in all
_MAX_WHITENED_DIM = 1024
# Added to S's eigenvalues before each whitening. The first is above the rounding of S in float32,
# and the second below the eigenvalue at which κ reaches its limit.
_WHITENING_FLOORS = 1e-5, 1e-9


class Extremes(NamedTuple):
    """The top and bottom eigenvectors of each component, and how far they can be trusted."""

    axes: Axis
    unsettled: Array  # (2, K): an iterative solver stopped short of full accuracy
    unknown: Array  # (2, K): the solver stopped so early that even the eigenvalue is in doubt


def solve_where(
    blocks: AnyBlocks,
    shares: Shares,
    mass: Array,
    caps: Axis,
    wanted: Array,
    girdles: Array,
    exact: Array,
) -> Extremes:
    """Compute the eigenvectors marked in `wanted` (2, K), and fill in the rest from `caps` (K,).

    `caps` are the current estimates of the top eigenvectors. `girdles` (K, p) are the previous
    bottom eigenvectors, or zero where none is known. Both serve as starts for the iterative solver,
    which aims for full accuracy only if `exact` is true. A caller that wants a component's bottom
    eigenvector must ask for its top one too.
    """
    axes, no = jax.tree.map(lambda leaf: jnp.stack([leaf, leaf]), caps), jnp.zeros_like(wanted)
    return branch(
        jnp.any(wanted),
        lambda: _solve(blocks, shares, mass, axes, wanted, girdles, exact),
        lambda: Extremes(axes, no, no),
    )


def _solve(
    blocks: AnyBlocks,
    shares: Shares,
    mass: Array,
    axes: Axis,
    wanted: Array,
    girdles: Array,
    exact: Array,
) -> Extremes:
    """Form the scatter matrices if the rows are dense and memory allows, and otherwise iterate."""
    size, dim = girdles.shape
    if not blocks.is_sparse and size * dim**2 <= _MAX_SCATTER_SIZE:
        no = jnp.zeros_like(wanted)
        return Extremes(solve_directly(blocks, shares, mass, axes, wanted[0]), no, no)
    generic = general_position(1, dim, girdles.dtype)
    is_known = jnp.any(girdles != 0, axis=1, keepdims=True)
    # For a component that is a girdle, the current axis is already the bottom eigenvector, and an
    # iteration would never leave it. The search for its top eigenvector starts from a generic
    # vector instead.
    loc = jnp.stack(
        [jnp.where(is_known, generic, axes.loc[0]), jnp.where(is_known, girdles, generic)]
    )
    start = axes._replace(loc=loc)
    return Extremes(*solve_without_matrices(blocks, shares, mass, start, wanted, exact))


def _spreads(block: Block, shares: Shares, loc: Array, wanted: Array) -> Array:
    """Return one block's weighted sums of cos² and of sin² to the axes `loc` (2, K, p)."""
    squares = jnp.stack(squared_cos_sin_where(block.rows, jnp.concatenate(loc), wanted.ravel()))
    return jnp.sum(squares.reshape(2, *loc.shape[:2], -1) * shares(block), axis=-1)


def with_precise_spreads(
    blocks: AnyBlocks, shares: Shares, mass: Array, axes: Axis, in_use: Array
) -> Axis:
    """Recompute t and s from the rows, for the axes `in_use` (2, K) where float32 is too coarse.

    A tight cap's s and a thin girdle's t are tiny, and have few correct digits when they come from
    an eigenvalue. Summing each row's own sin² and cos² recovers them, at the cost of one pass.
    """
    if mass.dtype == jnp.float64:
        return axes
    coarse = in_use & (jnp.stack([axes.s[0], axes.t[1]]) < FLOAT32_RESOLUTION)

    def measure() -> Axis:
        t, s = blocks.sum(_spreads, shares, renormalize(axes.loc), coarse) / mass
        return axes._replace(t=jnp.where(coarse, t, axes.t), s=jnp.where(coarse, s, axes.s))

    return branch(jnp.any(coarse), measure, lambda: axes)


def with_precise_normals(
    blocks: AnyBlocks, shares: Shares, mass: Array, axes: Axis, filled: Array, exact: Array
) -> Axis:
    """Recompute the bottom eigenvectors that float32 may have confused with their neighbours.

    A girdle through a tight cluster has several eigenvalues below the rounding of S. They are told
    apart by summing S again from whitened rows, which gives S⁻¹, and taking its top eigenvector.
    """
    size, dim = axes.loc.shape[1:]
    if mass.dtype == jnp.float64 or dim > _MAX_WHITENED_DIM:
        return axes
    # The solver for sparse rows stops sooner, but never makes an axis worse.
    least = exact * FLOAT32_RESOLUTION if blocks.is_sparse else _WHITENING_FLOORS[0]
    is_blurred = filled & (axes.t[1] < least)

    def refine() -> Axis:
        root = jnp.broadcast_to(jnp.eye(dim, dtype=mass.dtype), (size, dim, dim))
        for floor in _WHITENING_FLOORS:
            scatter = blocks.sum(_whitened_scatter, shares, root) / mass[:, None, None]
            root = inverse_cholesky(scatter + floor * root @ root.mT) @ root
        normal = extreme_axes(root.mT @ root).loc[0]
        is_found = is_blurred[:, None] & jnp.isfinite(normal).all(axis=1, keepdims=True)
        return axes._replace(loc=axes.loc.at[1].set(jnp.where(is_found, normal, axes.loc[1])))

    return branch(jnp.any(is_blurred), refine, lambda: axes)


def _whitened_scatter(block: Block, shares: Shares, root: Array) -> Array:
    """Return one block's part of mass × R S Rᵀ (K, p, p), for the matrices R in `root`."""

    def one(own: tuple[Array, Array]) -> Any:
        return sum((part * own[1]) @ part.T for part in block.rows.inner_products(own[0]))

    return jax.lax.map(one, (root, shares(block)))


def least_spread(blocks: AnyBlocks) -> Array:
    """Return the smallest eigenvalue of the whole table's scatter matrix.

    It is measured as the rows' mean cos² to the bottom eigenvector, which stays accurate near zero.
    """
    if not blocks.is_sparse:
        scatter = blocks.sum(_whole_scatter)
        return blocks.sum(_mean_square, extreme_axes(scatter, blocks.layout.num_parts).loc[1:])
    one = jnp.ones((2, 1), blocks.totals.weight.dtype)
    loc = general_position(2, blocks.layout.dim, one.dtype)[:, None]
    start, exact = Axis(loc, one, one), jnp.bool(True)
    found = _solve(blocks, Partial(_all_of), one[0], start, one > 0, 0 * loc[0], exact)
    return blocks.sum(_mean_square, found.axes.loc[1])


def _whole_scatter(block: Block) -> Array:
    assert isinstance(block.rows, DenseRows)
    return block.rows.scatter(block.weight)


def _all_of(block: Block) -> Array:
    """Return the shares (1, n) of a single component that is responsible for every row."""
    return block.weight[None]


def _mean_square(block: Block, loc: Array) -> Array:
    return block.rows.squared_cos(loc)[0] @ block.weight
