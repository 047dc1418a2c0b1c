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
from contextlib import suppress
from typing import Any

import numpy as np
import scipy.sparse
from jax.typing import ArrayLike

from numpyro_watson.geometry import as_real, num_parts_of
from numpyro_watson.inputs.arrays import number_array
from numpyro_watson.inputs.checks import is_traced
from numpyro_watson.inputs.tables import check_table, check_table_shape
from numpyro_watson.tables.blocks import Blocks
from numpyro_watson.tables.chunks import ChunkedSource, Stream, chunk_reader
from numpyro_watson.tables.dense import DenseSource
from numpyro_watson.tables.shards import ShardedSource, is_sharded
from numpyro_watson.tables.sparse import SparseSource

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
