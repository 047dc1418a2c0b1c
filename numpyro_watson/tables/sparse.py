"""SciPy sparse tables, which are never made dense.

JAX needs arrays of fixed shape, so each row's nonzero entries are stored in one or more strips of a
fixed width, padded with zeros. The rows are grouped into blocks with about equally many strips, and
the fits read one block at a time. The sample, the subset of rows on which EM's starting points are
tried, is stored in the same way.
"""

from collections.abc import Callable
from functools import partial
from itertools import pairwise
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.sparse
from jax import Array

from numpyro_watson.inputs.arrays import AnyArray, float_dtype, real_array
from numpyro_watson.inputs.checks import is_traced
from numpyro_watson.inputs.labels import check_labels
from numpyro_watson.inputs.memory import require_memory
from numpyro_watson.inputs.tables import (
    check_table_shape,
    check_weights,
    count_rows,
    refuse_row,
)
from numpyro_watson.inputs.weights import are_counts, evidence_of_counts
from numpyro_watson.runtime.host import to_device, to_host
from numpyro_watson.runtime.padding import capacity
from numpyro_watson.tables.blocks import (
    GATHER_COST,
    Block,
    Blocks,
    Layout,
    Totals,
    is_cut_into_blocks,
)
from numpyro_watson.tables.rows import SparseRows
from numpyro_watson.tables.sample import Sample

_STRIP_WIDTH = 8
_NUMBERS_PER_ROW = 8  # a lower bound on the memory that a row needs, however few its entries
# The target number of strips in a block. A very wide table has larger blocks, so that a block's
# entries outnumber the columns.
_BLOCK_STRIPS = 2**14


class SparseSource(NamedTuple):
    """A checked sparse table and its weights. It has the interface described in sources.py."""

    x: Any  # unit rows in CSR format; a row that was zero or not finite is empty
    weight: AnyArray | None
    num_parts: int = 1

    @classmethod
    def open(cls, x: Any, sample_weight: Any, dim: int | None) -> "SparseSource":
        check_table_shape("x", x.shape, dim)
        dtype = float_dtype(real_array("x", np.zeros(0, x.dtype)))
        request, advice = f"x, with {x.shape[0]} rows,", "leave out the empty ones"
        require_memory(request, _NUMBERS_PER_ROW * x.shape[0], np.dtype(float), advice, "host")
        if is_traced(sample_weight):
            raise ValueError("sample_weight must be concrete, not traced, when x is sparse")
        weight = None if sample_weight is None else check_weights(sample_weight, x.shape[0], dtype)
        table = scipy.sparse.csr_array(x.astype(np.promote_types(x.dtype, float), copy=True))
        table.sum_duplicates()
        table.eliminate_zeros()
        sizes = np.diff(table.indptr)

        def by_row(operation: np.ufunc, values: np.ndarray) -> np.ndarray:
            return np.where(sizes, operation.reduceat(np.append(values, 0), table.indptr[:-1]), 0)

        with np.errstate(invalid="ignore"):
            largest = by_row(np.maximum, np.abs(table.data))
            bad = ~((largest > 0) & (largest < np.inf))
            counted = bad if weight is None else bad & (np.asarray(weight) > 0)
            if counted.any():
                row = int(np.argmax(counted))
                refuse_row("x", table.data[table.indptr[row] : table.indptr[row + 1]], row)
            table.data /= np.repeat(largest, sizes)
            table.data /= np.repeat(np.sqrt(by_row(np.add, table.data**2)), sizes)
        table.data[np.repeat(bad, sizes)] = 0
        table.eliminate_zeros()
        return cls(table.astype(dtype, copy=False), weight)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.x.shape

    @property
    def dtype(self) -> np.dtype:
        return self.x.dtype

    @property
    def num_counted(self) -> int:
        return count_rows(self.shape[0], self.weight)

    @property
    def row_cost(self) -> float:
        return GATHER_COST * self.x.nnz / self.shape[0]

    def check_labels(self, name: str, labels: Any, allowed: range) -> AnyArray:
        return check_labels(name, labels, self.shape[0], allowed, self.weight)

    def blocks(self, sample: Sample | None = None, labels: Any = None) -> Blocks:
        given = np.ones(self.shape[0]) if self.weight is None else np.asarray(self.weight, float)
        share = given / given.sum()
        parts = [(np.arange(len(share)), share)]
        if sample is not None:
            if is_traced(sample):  # NumPy picks the rows and cannot read a traced key, so fix one
                sample = Sample(np.random.default_rng(0).random(len(sample.jitter)))
            picked, relative, _ = sample.pick(share, self.num_counted, self.weight is None)
            parts.append((picked, relative / relative.sum()))
        if is_cut_into_blocks():  # one loop reads the table or its sample, so they need one shape
            own, *sampled = self._stacks(parts, labels)
        else:
            own, *sampled = (self._stacks([part], labels)[0] for part in parts)
        counts = np.True_ if self.weight is None else are_counts(evidence_of_counts(given))
        total, heaviest = self.dtype.type(given.sum()), self.dtype.type(share.max())
        totals = Totals(total, np.int32(self.num_counted), np.True_, counts, heaviest)
        blocks = Blocks(own, None, totals, Layout(self.shape[1]))
        if sample is not None:
            stop = np.array([len(sampled[0].weight)], np.int32)
            blocks = blocks._replace(sampled=(sampled[0], stop))
        return jax.device_put(blocks)

    def _stacks(self, parts: list[tuple[np.ndarray, np.ndarray]], labels: Any) -> list[Block]:
        """Turn each pair of row indices and weights into a stack of blocks, all of one shape."""
        cuts = [self._cut(index) for index, _ in parts]
        groups, weights = (
            [piece for part, cut in zip(kind, cuts, strict=True) for piece in np.split(part, cut)]
            for kind in zip(*parts, strict=True)
        )
        rows = self._stack(groups)
        size, number = rows.present.shape[1], np.arange(len(groups), dtype=np.int32)
        if labels is not None:  # zero in the padding, as in a dense table
            is_row = np.arange(size) < np.array([len(group) for group in groups])[:, None]
            labels = labels[_padded(groups, size, np.int32)] * is_row
        stack = Block(rows, _padded(weights, size, self.dtype), labels, number)
        ends = pairwise(np.cumsum([0, *(len(cut) + 1 for cut in cuts)]))
        return [jax.tree.map(itemgetter(slice(*end)), stack) for end in ends]

    def map(self, function: Callable[..., Array], *arguments: Any) -> Array:
        index = np.arange(self.shape[0])
        groups = np.split(index, self._cut(index))
        results = to_host(_map(function, self._stack(groups), arguments))
        place = np.concatenate([np.arange(len(group)) for group in groups])
        return to_device(results[np.repeat(np.arange(len(groups)), list(map(len, groups))), place])

    def in_one_block(self) -> SparseRows:
        """Return all the rows in order, followed by padding."""
        return jax.tree.map(itemgetter(0), self._stack([np.arange(self.shape[0])]))

    def _num_strips(self, index: np.ndarray) -> np.ndarray:
        return np.maximum(-(-np.diff(self.x.indptr)[index] // _STRIP_WIDTH), 1)

    def _cut(self, index: np.ndarray) -> np.ndarray:
        """Return where to split the rows at `index` into blocks with about equally many strips."""
        ends = np.cumsum(self._num_strips(index))
        total = ends[-1] if len(ends) and is_cut_into_blocks() else 0
        num_blocks = max(round(total / max(_BLOCK_STRIPS, self.shape[1] // 2)), 1)
        return np.searchsorted(ends, np.arange(1, num_blocks) * total / num_blocks)

    def _stack(self, groups: list[np.ndarray]) -> SparseRows:
        """Store each group of row indices as one block, and pad all the blocks to one shape."""
        num_rows = capacity(max(map(len, groups)), _STRIP_WIDTH)
        num_strips = capacity(max(self._num_strips(group).sum() for group in groups), _STRIP_WIDTH)
        values = np.zeros((len(groups), num_strips * _STRIP_WIDTH), self.dtype)
        columns = np.zeros(values.shape, np.int32)
        owner = np.full((len(groups), num_strips), num_rows - 1, np.int32)
        present = np.zeros((len(groups), num_rows), bool)
        for block, group in enumerate(groups):
            part, strips = self.x[group], self._num_strips(group)
            sizes = np.diff(part.indptr)
            shift = (np.cumsum(strips) - strips) * _STRIP_WIDTH - part.indptr[:-1]
            place = np.arange(part.nnz) + np.repeat(shift, sizes)
            values[block, place], columns[block, place] = part.data, part.indices
            owner[block, : strips.sum()] = np.repeat(np.arange(len(group)), strips)
            present[block, : len(group)] = sizes > 0
        shape = (len(groups), num_strips, _STRIP_WIDTH)
        fields: Any = values.reshape(shape).mT, columns.reshape(shape).mT, owner, present
        return SparseRows(*fields)


def _padded(pieces: list[np.ndarray], size: int, dtype: Any) -> Any:
    return np.array([np.pad(piece, (0, size - len(piece))) for piece in pieces], dtype)


@partial(jax.jit, static_argnums=0)
def _map(function: Callable[..., Array], stack: SparseRows, arguments: tuple) -> Array:
    return jax.lax.map(lambda rows: function(rows, rows.present, *arguments), stack)
