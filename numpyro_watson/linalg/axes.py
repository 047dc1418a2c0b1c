"""The extreme eigenvectors of components' scatter matrices, where the E-step did not form them.

`shares` says what part of each row is each component's, and `mass` (K,) is their total. Axes are
stacked as (2, K, ...): each component's top eigenvector, for a cap, then its bottom one.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from numpyro_watson.geometry import FLOAT32_RESOLUTION, general_position, renormalize
from numpyro_watson.linalg.eigenvectors import Shares, solve_directly, solve_without_matrices
from numpyro_watson.linalg.scatter import Axis, extreme_axes
from numpyro_watson.tables.blocks import Block
from numpyro_watson.tables.rows import DenseRows
from numpyro_watson.tables.sources import AnyBlocks

_MAX_SCATTER_SIZE = 2**25  # numbers in all K scatter matrices


class Extremes(NamedTuple):
    axes: Axis
    unsettled: Array  # (2, K): an iterative solver stopped short of full accuracy
    unknown: Array  # (2, K): it stopped so far short that even the eigenvalue is in doubt


def solve_where(
    blocks: AnyBlocks,
    shares: Shares,
    mass: Array,
    caps: Axis,
    wanted: Array,
    girdles: Array,
    exact: Array,
) -> Extremes:
    """The `wanted` (2, K) eigenvectors, and `caps` (K,) in the other places.

    `girdles` (K, p) are the last bottom eigenvectors, or zero where none is known.
    """
    axes, no = jax.tree.map(lambda leaf: jnp.stack([leaf, leaf]), caps), jnp.zeros_like(wanted)
    return blocks.cond(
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
    size, dim = girdles.shape
    if not blocks.is_sparse and size * dim**2 <= _MAX_SCATTER_SIZE:
        no = jnp.zeros_like(wanted)
        return Extremes(solve_directly(blocks, shares, mass, axes, wanted[0]), no, no)
    generic = general_position(1, dim, girdles.dtype)
    is_known = jnp.any(girdles != 0, axis=1, keepdims=True)
    # A girdle's normal is an eigenvector already, so it would be a dead end as a start for the cap.
    loc = jnp.stack(
        [jnp.where(is_known, generic, axes.loc[0]), jnp.where(is_known, girdles, generic)]
    )
    start = axes._replace(loc=loc)
    return Extremes(*solve_without_matrices(blocks, shares, mass, start, wanted, exact))


def _spreads(block: Block, shares: Shares, loc: Array) -> Array:
    """The weighted sums of cos² and of sin² about the axes (2, K)."""
    squares = jnp.stack(block.rows.squared_cos_sin(loc.reshape(-1, loc.shape[-1])))
    return jnp.sum(squares.reshape(2, *loc.shape[:2], -1) * shares(block), axis=-1)


def with_precise_spreads(
    blocks: AnyBlocks, shares: Shares, mass: Array, axes: Axis, in_use: Array
) -> Axis:
    """Take from the rows' residuals those spreads `in_use` (2, K) that float32 left too coarse."""
    if mass.dtype == jnp.float64:
        return axes
    coarse = in_use & (jnp.stack([axes.s[0], axes.t[1]]) < FLOAT32_RESOLUTION)

    def measure() -> Axis:
        t, s = blocks.sum(_spreads, shares, renormalize(axes.loc)) / mass
        return axes._replace(t=jnp.where(coarse, t, axes.t), s=jnp.where(coarse, s, axes.s))

    return blocks.cond(jnp.any(coarse), measure, lambda: axes)


def least_spread(blocks: AnyBlocks) -> Array:
    """The least eigenvalue of the whole table's scatter matrix, measured from the rows."""
    if not blocks.is_sparse:
        scatter = blocks.sum(_whole_scatter)
        return blocks.sum(_mean_square, extreme_axes(scatter, blocks.layout.rank).loc[1:])
    one = jnp.ones((2, 1), blocks.totals.weight.dtype)
    loc = general_position(2, blocks.layout.dim, one.dtype)[:, None]
    start, exact = Axis(loc, one, one), jnp.bool(True)
    found = _solve(blocks, Partial(_all_of), one[0], start, one > 0, 0 * loc[0], exact)
    return blocks.sum(_mean_square, found.axes.loc[1])


def _whole_scatter(block: Block) -> Array:
    assert isinstance(block.rows, DenseRows)
    return block.rows.scatter(block.weight)


def _all_of(block: Block) -> Array:
    """The shares of one component that has every row."""
    return block.weight[None]


def _mean_square(block: Block, loc: Array) -> Array:
    return block.rows.squared_cos(loc)[0] @ block.weight
