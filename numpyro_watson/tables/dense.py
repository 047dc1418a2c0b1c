"""A dense table in memory, concrete or traced."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from numpyro_watson.geometry import unit_rows
from numpyro_watson.inputs.arrays import AnyArray
from numpyro_watson.inputs.labels import check_labels
from numpyro_watson.inputs.tables import count_rows
from numpyro_watson.runtime.batching import in_pieces
from numpyro_watson.tables.blocks import (
    BLOCK_ROWS,
    ROW_MULTIPLE,
    Block,
    Blocks,
    Layout,
    Totals,
    running_total,
)
from numpyro_watson.tables.rows import DenseRows
from numpyro_watson.tables.sample import chances, levels, sample_weights

_MAPPED_ROWS = 2**14  # at a time, so that labels need no n × K array


class Table(NamedTuple):
    """Data made safe to compute with, whatever it held."""

    x: Array  # (n, p) unit rows; a bad row is replaced by a constant one
    weight: Array  # (n,), summing to one
    total_weight: Array
    valid: Array  # false where the checks on the host would have raised


def prepare(x: Array, weight: Array | None) -> Table:
    """Scale the rows and the weights."""
    x, good = unit_rows(x)
    weight = jnp.ones(len(x), x.dtype) if weight is None else weight
    total = jnp.sum(weight)
    valid = jnp.all((weight == 0) | (good & (weight > 0))) & (total > 0) & (total < jnp.inf)
    weight = jnp.where(good, weight, 0)
    return Table(x, jnp.where(valid, weight / jnp.where(valid, total, 1), 1 / len(x)), total, valid)


class DenseSource(NamedTuple):
    x: AnyArray
    weight: AnyArray | None

    @property
    def shape(self) -> tuple[int, ...]:
        return self.x.shape

    @property
    def dtype(self) -> np.dtype:
        return self.x.dtype

    @property
    def num_counted(self) -> int:
        return count_rows(len(self.x), self.weight)

    def check_labels(self, name: str, labels: Any, num_groups: int) -> AnyArray:
        return check_labels(name, labels, len(self.x), num_groups, self.weight)

    def blocks(self, sample_size: int = 0, labels: Any = None) -> Blocks:
        layout = Layout(self.x.shape[1], sample_size // BLOCK_ROWS)
        return arrange(self.x, self.weight, labels, layout)

    def map(self, function: Callable[..., Array], *arguments: Any) -> Array:
        return map_rows(function, self.x, arguments)


@partial(jax.jit, static_argnums=0)
def map_rows(function: Callable[..., Array], x: Array, arguments: tuple) -> Array:
    """``function(rows, which rows have a direction, *arguments)``."""

    def piece(x: Array) -> Array:
        x, good = unit_rows(x)
        return function(DenseRows(x.T), good, *arguments)

    with jax.default_matmul_precision("highest"):
        return in_pieces(piece, x, len(x), _MAPPED_ROWS)


def block_rows(num_rows: int, has_sample: bool) -> int:
    """The rows in each of a table's blocks. A sample's blocks must be full."""
    num_blocks = -(-num_rows // BLOCK_ROWS)
    return BLOCK_ROWS if has_sample else ROW_MULTIPLE * -(-num_rows // (num_blocks * ROW_MULTIPLE))


@partial(jax.jit, static_argnums=4)
def arrange(
    x: Array, weight: Array | None, labels: Array | None, layout: Layout, size: int | None = None
) -> Blocks:
    """Scale this device's rows and weights, and cut them into blocks behind their sample."""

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
    valid = total(~((weights == 0) | (good & (weights > 0)))) == 0
    valid &= (total_weight > 0) & (total_weight < jnp.inf)
    first = running_total(jnp.int32(len(index)), layout.axes)[0]
    stack = Block(
        rows,
        weights,
        None if labels is None else labels[index],
        first + jnp.arange(len(index), dtype=jnp.int32),
        jnp.max(weights, axis=1) if weight is None else None,
    )
    return Blocks(stack, sample_stop[None], Totals(total_weight, num_counted, valid), layout)


def _pick(share: Array, is_even: bool, num_counted: Array, layout: Layout) -> tuple[Array, Array]:
    """The sample's rows on this device, moved to the front, and how many they are."""
    wanted = levels(layout.num_sample_blocks * BLOCK_ROWS)
    if is_even:  # in whole numbers, since float32 cannot count a long table's rows
        devices = lax.axis_size(layout.axes) if layout.axes else 1
        owner, picked = np.divmod((wanted * devices * len(share)).astype(int), len(share))
        mine = jnp.asarray(owner) == (lax.axis_index(layout.axes) if layout.axes else 0)
    else:
        cumulative = jnp.cumsum(chances(share, num_counted))
        before, after, whole = running_total(cumulative[-1], layout.axes)
        targets = wanted.astype(share.dtype) * whole
        picked = jnp.searchsorted(cumulative, targets - before, side="right")
        mine = (before <= targets) & (targets < after)
    picked = jnp.roll(picked, -jnp.argmax(mine)) if layout.axes else jnp.asarray(picked)
    return picked, jnp.sum(mine)
