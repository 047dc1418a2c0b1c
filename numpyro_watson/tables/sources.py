"""Opens any kind of table that the fits accept, behind one interface.

A source is a checked table with its weights: dense, sparse, sharded, or read in chunks. Every
source has these members:

- ``shape`` and ``dtype``.
- ``num_parts``: 1 for real rows, and 2 for complex rows stored as real ones of twice the length.
- ``num_counted``: the number of rows of positive weight, or of all rows if the weights are traced.
- ``row_cost``: the cost of one row's product with an axis, counted in multiplications.
- ``check_labels``, which checks that there is one allowed label for each row.
- ``blocks``, which cuts the table into blocks, the groups of rows over which the fits take sums.
- ``map``, which applies a function to the unit rows and returns a result for each row.
"""

from collections.abc import Callable, Iterable
from contextlib import nullcontext, suppress
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array
from jax.typing import ArrayLike

from numpyro_watson.geometry import as_real, num_parts_of
from numpyro_watson.inputs.arrays import number_array
from numpyro_watson.inputs.tables import check_table, check_table_shape
from numpyro_watson.runtime.host import namespace, to_host
from numpyro_watson.tables.blocks import Blocks, Extras
from numpyro_watson.tables.chunks import ChunkedSource, Stream, chunk_reader
from numpyro_watson.tables.dense import DenseSource
from numpyro_watson.tables.rows import Rows
from numpyro_watson.tables.shards import ShardedSource, is_sharded
from numpyro_watson.tables.sparse import SparseSource
from numpyro_watson.tracing import is_traced

TableLike = ArrayLike | Iterable[Any] | Callable[[], Iterable[ArrayLike]]
Source = DenseSource | SparseSource | ShardedSource | ChunkedSource
AnyBlocks = Blocks | Stream


def open_table(
    x: Any, sample_weight: Any = None, *, dim: int | None = None, num_parts: int = 1
) -> Source:
    """Check a table and its weights, and return the kind of source that suits them.

    If `dim` is given, the table must have that many columns, and is allowed to have no rows. At
    `num_parts` 2, its p columns are taken as complex, and are stored as 2p real ones.
    """

    def real_rows(table: Any) -> Any:
        rows = number_array("x", table)
        check_table_shape("x", rows.shape, dim or (rows.shape or (None,))[-1])
        return as_real(rows if is_traced(rows) or is_sharded(rows) else np.asarray(rows))

    is_sparse = scipy.sparse.issparse(x)
    read = None if is_sparse or is_sharded(x) else chunk_reader(x)
    if num_parts == 2:
        table = real_rows(x) if read is None else lambda: map(real_rows, read())
        return open_table(table, sample_weight, dim=dim and 2 * dim)._replace(num_parts=2)
    if is_sparse:
        return SparseSource.open(x, sample_weight, dim)
    if is_sharded(x):
        if x.size:
            return ShardedSource.open(x, sample_weight, dim)
        x = np.zeros(x.shape, x.dtype)
    if read:
        return ChunkedSource.open(read, sample_weight, dim)
    return DenseSource(*check_table(x, sample_weight, dim=dim))


def num_parts_of_table(x: Any) -> int:
    """Return 2 if the table, or its first chunk, holds complex numbers, and otherwise 1."""
    if not (scipy.sparse.issparse(x) or is_sharded(x)) and (read := chunk_reader(x)):
        x = next(iter(chunks), None) if isinstance(chunks := read(), Iterable) else None
    with suppress(ValueError):  # `open_table` will say what is wrong
        is_typed = getattr(getattr(x, "dtype", None), "kind", "O") != "O"
        return num_parts_of(x if is_typed else number_array("x", x))
    return 1


# Finds the rows of a table that repeat one axis, as those of a bootstrap sample do.
#
# Rows are compared by their cosines to a few fixed directions, so that one sort finds the copies.

_NUM_DIRECTIONS = 4
_SAME = 1e-5  # an angle, which is above float32's rounding and below the tightest law's width
_UNCOUNTED = -2  # below every label
_MAX_ROWS = 2**20  # a longer table may not fit in memory, and no few copies can rule a component


def pool_repeats(source: Source, extras: Extras, least: int) -> tuple[Source, Extras]:
    """Give each row's first copy the weight of all with its label, which changes no likelihood.

    Rows in order, or with priors of their own, must stay apart, so their copies are only counted.
    The table is unchanged if fewer than `least` rows would be left.
    """
    is_elsewhere = isinstance(source, ShardedSource) and not _is_at_hand(source)
    if source.shape[0] > _MAX_ROWS or is_elsewhere:
        return source, extras
    stay_apart = extras.kinds is not None or extras.prior is not None
    weight, pooled, is_first = _pool(source, None if stay_apart else extras.labels)
    xp = namespace(pooled)
    if stay_apart:
        return source, extras._replace(copies=pooled / xp.where(weight > 0, weight, 1))
    if not is_traced(is_first) and is_first.all():
        return source, extras
    merged = xp.where(xp.count_nonzero(pooled * is_first) >= least, pooled * is_first, weight)
    if isinstance(source, ShardedSource):
        source = ShardedSource.open(source.x, merged, None)._replace(num_parts=source.num_parts)
    elif isinstance(source, ChunkedSource):
        source = source._replace(weight=merged, num_counted=int(np.count_nonzero(merged)))
    else:
        source = source._replace(weight=merged)
    return source, extras


def _pool(source: Source, labels: Any) -> tuple[Any, Any, Any]:
    """Return each row's weight, that of all its copies, and whether it is the first of them."""
    (num_rows, dim), takes_tracers = source.shape, isinstance(source, DenseSource)
    directions = np.random.default_rng(0).normal(size=(_NUM_DIRECTIONS, dim)).astype(source.dtype)
    with nullcontext() if takes_tracers else jax.ensure_compile_time_eval():
        keys = source.map(_cosines, directions)
    labels = labels if takes_tracers or not is_traced(labels) else None
    keys, given, labels = to_host((keys, source.weight, labels))
    xp = namespace(keys, given, labels)
    weight = xp.ones(num_rows, source.dtype) if given is None else xp.asarray(given, source.dtype)
    # A row that does not count is no copy, and so keeps its weight, which may be a fault.
    groups = xp.where(weight > 0, 0 if labels is None else labels.astype(np.int32), _UNCOUNTED)
    order = xp.lexsort((keys[:, 0], groups))
    keys, groups = keys[order], groups[order]
    is_copy = (abs(xp.diff(keys, axis=0)) < _SAME).all(axis=1) & (xp.diff(groups) == 0)
    is_first = xp.concatenate([np.ones(1, bool), ~is_copy]) | (groups == _UNCOUNTED)
    owner, back = xp.cumsum(is_first) - 1, xp.argsort(order)
    totals = xp.bincount(owner, weight[order], **({} if xp is np else {"length": num_rows}))
    return weight, totals[owner[back]].astype(source.dtype), is_first[back]


def _is_at_hand(source: ShardedSource) -> bool:
    return not is_traced(source.x, source.weight) and source.x.is_fully_addressable


def _cosines(rows: Rows, good: Array, directions: Array) -> Array:
    return jnp.where(good, jnp.sqrt(rows.squared_cos(directions)), -1).T
