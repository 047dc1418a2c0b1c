"""Prepares a dense table for the fits: unit rows, weights that sum to one, and blocks.

Traced and sharded tables are arranged by JAX, on the devices that hold them. Otherwise NumPy runs
the same code, which needs no compiling and saves a copy of the table. NumPy also pads the table to
its capacity, the next of a few standard row counts, so that tables of similar length can share one
compiled program.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from numpyro_watson.geometry import unit_rows
from numpyro_watson.inputs.tables import are_counts, evidence_of_counts
from numpyro_watson.runtime.host import namespace
from numpyro_watson.runtime.programs import aligned_zeros, capacity, padded
from numpyro_watson.tables.blocks import (
    BLOCK_ROWS,
    NO_EXTRAS,
    ROW_MULTIPLE,
    Block,
    Blocks,
    Extras,
    Layout,
    Sample,
    Totals,
    is_cut_into_blocks,
    running_total,
)
from numpyro_watson.tables.rows import FEW_ROWS, dense_rows


class Table(NamedTuple):
    """Unit rows and normalised weights, which are finite even if the input was not."""

    x: Array  # (n, p) unit rows; a row that was zero or not finite is replaced by a constant one
    weight: Array  # (n,), summing to one
    total_weight: Array
    valid: Array  # false if traced input has a fault for which concrete input would raise an error


def prepare(x: Array, weight: Array | None) -> Table:
    """Scale the rows to unit length and the weights to sum to one.

    Traced input cannot raise an error, so a bad table gets equal weights and a false `valid`.
    """
    x, good = unit_rows(x)
    weight = jnp.ones(len(x), x.dtype) if weight is None else weight
    total = jnp.sum(weight)
    valid = jnp.all(is_usable(good, weight)) & (total > 0) & (total < jnp.inf)
    weight = jnp.where(good, weight, 0)
    return Table(x, jnp.where(valid, weight / jnp.where(valid, total, 1), 1 / len(x)), total, valid)


def is_usable(has_direction: Array, weight: Array) -> Array:
    """Return which rows would pass the input checks, which cannot be run on traced values.

    A row passes if its weight is zero, or if its weight is positive and it has a direction, that
    is, it is finite and not zero.
    """
    return (weight == 0) | (has_direction & (weight > 0))


# A little over BLOCK_ROWS, so that a table of 2,000 rows still fits in one block after padding.
_MAX_BLOCK_ROWS = 2176


def block_rows(num_rows: int, has_sample: bool) -> int:
    """Return the number of rows in each block of a table.

    One loop reads the blocks of a table or of its sample, and the sample must fill its blocks, so
    both use `BLOCK_ROWS`. Any other table is divided about evenly among as few blocks as possible.
    """
    if has_sample and is_cut_into_blocks():
        return BLOCK_ROWS
    num_blocks = -(-num_rows // _MAX_BLOCK_ROWS) if is_cut_into_blocks() else 1
    return ROW_MULTIPLE * -(-num_rows // (num_blocks * ROW_MULTIPLE))


def arrange(
    x: Any, weight: Any, extras: Extras, sample: Sample | None, layout: Layout, size: int = 0
) -> Blocks:
    """Normalise this device's rows and weights, and cut them and their sample into blocks.

    If `size` is given, each block has that many rows, and the table is padded only to a whole
    number of blocks.
    """
    xp, running = namespace(x), partial(running_total, axes=layout.axes)
    room = capacity(*x.shape) if xp is np and not size else len(x)
    size = size or block_rows(room, sample is not None)

    def total(values: Any) -> Any:
        return running(xp.sum(values))[2]

    def stacked(index: Any, share: Any, extras: Extras, room: int, size: int) -> tuple[Block, Any]:
        """Return the rows at `index` (all, if None) as blocks, and whether each row is usable."""
        num_blocks = -(-room // size)

        def cut(values: Any) -> Any:
            return padded(values, num_blocks * size).reshape(num_blocks, size, *values.shape[1:])

        weights = cut(share.astype(x.dtype))
        rows, is_valid = (_unit_blocks_on_host if xp is np else _unit_blocks)(x, index, weights)
        number = running(num_blocks)[0] + xp.arange(num_blocks, dtype=np.int32)
        common = weights.max(axis=1) * (weight is None) if size > FEW_ROWS else None
        extras = jax.tree.map(cut, extras)
        return Block(dense_rows(rows, layout.num_parts), weights, extras, number, common), is_valid

    precise = float if xp is np else x.dtype
    given = xp.ones(len(x), precise) if weight is None else weight.astype(precise)
    total_weight, num_counted = total(given), total(given > 0).astype(np.int32)
    share = given / total_weight
    stack, is_valid = stacked(None, share, extras, room, size)
    valid = (total(~is_valid) == 0) & (total_weight > 0) & (total_weight < np.inf)
    counts = np.True_ if weight is None else are_counts(total(evidence_of_counts(weight)))
    heaviest = xp.max(stack.weight) * extras.most_copies
    heaviest = lax.pmax(heaviest, layout.axes) if layout.axes else heaviest
    totals = Totals(total_weight.astype(x.dtype), num_counted, valid, counts, heaviest)
    stop = np.array([-(-len(x) // size)], np.int32) if xp is np else None
    if sample is None:
        return Blocks(stack, stop, totals, layout)

    num_rows = len(x) * (lax.axis_size(layout.axes) if layout.axes else 1)
    counted = num_rows if weight is None else num_counted
    picked, relative, is_here = sample.pick(share, counted, weight is None, running)
    if layout.axes:  # move the sampled rows that this device holds to the front
        picked, relative = (jnp.roll(part, -jnp.argmax(is_here)) for part in (picked, relative))
    size = block_rows(len(picked), has_sample=True)
    sampled, _ = stacked(picked, relative / total(relative), NO_EXTRAS, len(picked), size)
    sample_stop = (-(-xp.sum(is_here, keepdims=True) // size)).astype(np.int32)
    return Blocks(stack, stop, totals, layout, (sampled, sample_stop))


def _unit_blocks(x: Array, index: Array | None, weights: Array) -> tuple[Array, Array]:
    """Return unit rows as an array (blocks, p, rows), and whether each row is usable.

    The rows are normalised a block at a time, so that no other copy of x is made.
    """
    index = jnp.arange(weights.size).clip(max=len(x) - 1) if index is None else index
    rows, good = lax.map(lambda some: unit_rows(x[some].T, axis=0), index.reshape(weights.shape))
    return rows, is_usable(good, weights)


def _unit_blocks_on_host(x: np.ndarray, index: Any, weights: np.ndarray) -> tuple[Any, Any]:
    """Do the work of `_unit_blocks` in NumPy, for rows that have passed the input checks.

    Only a row of weight zero can then be zero or not finite. Rows of weight zero are stored as
    zeros.
    """
    x, size = x if index is None else x[index], weights.shape[1]
    rows = aligned_zeros((len(weights), x.shape[1], size), x.dtype)
    for number, start in enumerate(range(0, len(x), size)):
        some = x[start : start + size]
        columns, counted = rows[number, :, : len(some)], weights[number, : len(some)] > 0
        np.copyto(columns, some.T, where=bool(counted.all()) or counted)
        length = np.sqrt(np.einsum("ij,ij->j", columns, columns, dtype=float))
        columns /= np.where(length > 0, length, 1).astype(x.dtype)
    return rows, np.True_
