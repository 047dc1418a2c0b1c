"""Scales a dense table's rows and weights, and cuts them into blocks behind their sample.

In a plain call the host does it, and pads the table, so that the program which reads the blocks
does not depend on the exact number of rows. Traced and sharded rows are arranged where they lie.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from numpyro_watson.geometry import unit_rows
from numpyro_watson.inputs.weights import are_whole
from numpyro_watson.runtime.padding import aligned_zeros, capacity
from numpyro_watson.tables.blocks import (
    BLOCK_ROWS,
    ROW_MULTIPLE,
    Block,
    Blocks,
    Layout,
    Totals,
    running_total,
)
from numpyro_watson.tables.rows import FEW_ROWS, DenseRows
from numpyro_watson.tables.sample import chances, levels, pick_evenly, pick_on_host, sample_weights
from numpyro_watson.tables.weighted import is_usable

_MAX_BLOCK_ROWS = 2176  # a little over BLOCK_ROWS, so that 2,000 rows and their padding are one


def block_rows(num_rows: int, has_sample: bool) -> int:
    """The rows in each of a table's blocks. A sample's blocks must be full."""
    num_blocks = -(-num_rows // _MAX_BLOCK_ROWS)
    return BLOCK_ROWS if has_sample else ROW_MULTIPLE * -(-num_rows // (num_blocks * ROW_MULTIPLE))


def arrange_on_host(x: np.ndarray, weight: Any, labels: Any, layout: Layout) -> Blocks:
    """For rows that have been checked, so that only those of weight zero can lack a direction."""
    (num_rows, dim), first = x.shape, layout.num_sample_blocks
    size = block_rows(capacity(num_rows, dim), first > 0)
    num_blocks = first + -(-capacity(num_rows, dim) // size)
    rows: Any = aligned_zeros((num_blocks, dim, size), x.dtype)
    weights = aligned_zeros((num_blocks, size), x.dtype)
    groups = None if labels is None else aligned_zeros((num_blocks, size), np.int32)

    def fill(block: int, index: Any, share: Any) -> None:
        """Put the rows at `index` in `block` and the blocks after it."""
        part = x[index]
        places = slice(block * size, block * size + len(part))
        weights.ravel()[places] = share
        if groups is not None:
            groups.ravel()[places] = labels[index]
        for number, start in enumerate(range(0, len(part), size), start=block):
            some = part[start : start + size]
            columns = rows[number, :, : len(some)]
            np.copyto(columns, some.T, where=weight is None or weights[number, : len(some)] > 0)
            length = np.sqrt(np.einsum("ij,ij->j", columns, columns, dtype=float))
            columns /= np.where(length > 0, length, 1).astype(x.dtype)

    num_counted = num_rows if weight is None else int(np.count_nonzero(weight))
    total = num_rows if weight is None else weight.sum(dtype=float)
    share = 1 / total if weight is None else weight.astype(float) / total
    fill(first, slice(None), share)
    if first:
        if weight is None:
            picked = pick_evenly(num_rows, first * size)
            relative = sample_weights(np, np.full(len(picked), share), num_rows, picked)
        else:
            picked, relative, _ = pick_on_host(share, num_counted, first * size)
        fill(0, picked, relative / relative.sum())

    stop: Any = np.int32(first + -(-num_rows // size))
    common = weights[:, 0] * (weight is None) if size > FEW_ROWS else None
    fields: Any = weights, groups, np.arange(num_blocks, dtype=np.int32), common
    sample_stop: Any = np.array([first], np.int32)
    totals: Any = x.dtype.type(total), np.int32(num_counted), np.True_, are_whole(weight)
    return Blocks(Block(DenseRows(rows), *fields), sample_stop, Totals(*totals), layout, stop)


@partial(jax.jit, static_argnums=4)
def arrange(
    x: Array, weight: Array | None, labels: Array | None, layout: Layout, size: int | None = None
) -> Blocks:
    """For this device's rows, in blocks of `size` if that is given."""

    def total(value: Array) -> Array:
        return running_total(jnp.sum(value), layout.axes)[2]

    size = size or block_rows(len(x), layout.num_sample_blocks > 0)
    given = jnp.ones(len(x), x.dtype) if weight is None else weight
    total_weight, num_counted = total(given), total(given > 0)
    share = given / total_weight

    index = jnp.arange(-(-len(x) // size) * size)
    weights = jnp.pad(share, (0, len(index) - len(x)))
    sample_stop = jnp.int32(0)
    if layout.num_sample_blocks:
        picked, count = _pick(share, weight is None, num_counted, layout)
        relative = sample_weights(jnp, share[picked], num_counted, picked)
        relative = jnp.where(jnp.arange(len(picked)) < count, relative, 0)
        index = jnp.concatenate([picked, index])
        weights = jnp.concatenate([relative / total(relative), weights])
        sample_stop = (-(-count // size)).astype(jnp.int32)
    index, weights = jnp.minimum(index, len(x) - 1).reshape(-1, size), weights.reshape(-1, size)

    def unit_block(index: Array) -> tuple[DenseRows, Array]:
        rows, good = unit_rows(x[index].T, axis=0)
        return DenseRows(rows), good

    rows, good = lax.map(unit_block, index)  # a block at a time, so that no copy of x is made
    valid = total(~is_usable(good, weights)) == 0
    valid &= (total_weight > 0) & (total_weight < jnp.inf)
    first = running_total(jnp.int32(len(index)), layout.axes)[0]
    stack = Block(
        rows,
        weights,
        None if labels is None else labels[index],
        first + jnp.arange(len(index), dtype=jnp.int32),
        jnp.max(weights, axis=1) if weight is None else None,
    )
    totals = Totals(total_weight, num_counted, valid, total(~are_whole(given)) == 0)
    return Blocks(stack, sample_stop[None], totals, layout)


def _pick(share: Array, is_even: bool, num_counted: Array, layout: Layout) -> tuple[Array, Array]:
    """The sample's rows on this device, moved to the front, and how many they are."""
    size = layout.num_sample_blocks * BLOCK_ROWS
    picked: Any
    if is_even:  # in whole numbers, since float32 cannot count a long table's rows
        devices = lax.axis_size(layout.axes) if layout.axes else 1
        owner, picked = np.divmod(pick_evenly(devices * len(share), size), len(share))
        mine = jnp.asarray(owner) == (lax.axis_index(layout.axes) if layout.axes else 0)
    else:
        cumulative = jnp.cumsum(chances(share, num_counted))
        before, after, whole = running_total(cumulative[-1], layout.axes)
        targets = levels(size).astype(share.dtype) * whole
        picked = jnp.searchsorted(cumulative, targets - before, side="right")
        mine = (before <= targets) & (targets < after)
    picked = jnp.roll(picked, -jnp.argmax(mine)) if layout.axes else jnp.asarray(picked)
    return picked, jnp.sum(mine)
