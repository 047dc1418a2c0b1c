"""SciPy sparse tables, which are never made dense.

JAX needs arrays of fixed shape, so the nonzero entries are stored in strips of a fixed width. The
rows are grouped into blocks with about equally many strips.
"""

from collections.abc import Callable
from functools import partial
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.sparse
from jax import Array

from numpyro_watson.inputs.arrays import AnyArray, float_dtype, real_array
from numpyro_watson.inputs.memory import require_memory
from numpyro_watson.inputs.tables import (
    are_counts,
    check_labels,
    check_table_shape,
    check_weights,
    count_rows,
    evidence_of_counts,
    refuse_row,
)
from numpyro_watson.runtime.host import namespace, to_device, to_host
from numpyro_watson.runtime.programs import capacity
from numpyro_watson.tables.blocks import (
    GATHER_COST,
    NO_EXTRAS,
    Block,
    Blocks,
    Extras,
    Layout,
    Sample,
    Totals,
    is_cut_into_blocks,
)
from numpyro_watson.tables.rows import SparseRows, Strips
from numpyro_watson.tracing import is_traced

_STRIP_WIDTH = 8
_NUMBERS_PER_ROW = 8  # a lower bound on the memory that a row needs, however few its entries
# The target number of strips in a block. A very wide table has larger blocks, so that a block's
# entries outnumber the columns.
_BLOCK_STRIPS = 2**17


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

    def blocks(self, sample: Sample | None = None, extras: Extras = NO_EXTRAS) -> Blocks:
        given = np.ones(self.shape[0]) if self.weight is None else np.asarray(self.weight, float)
        share = given / given.sum()
        counts = np.True_ if self.weight is None else are_counts(evidence_of_counts(given))
        total, heaviest = np.array([given.sum(), share.max()], self.dtype)
        heaviest *= extras.most_copies
        totals = Totals(total, np.int32(self.num_counted), np.True_, counts, heaviest)
        own = self._weighted(np.arange(len(share)), share, extras)
        blocks = Blocks(own, None, totals, Layout(self.shape[1]))
        if sample is not None:
            if is_traced(sample):  # NumPy picks the rows and cannot read a traced key, so fix one
                sample = Sample(np.random.default_rng(0).random(len(sample.jitter)))
            picked, relative, _ = sample.pick(share, self.num_counted, self.weight is None)
            sampled = self._weighted(picked, relative / relative.sum(), NO_EXTRAS)
            blocks = blocks._replace(sampled=(sampled, None))
        return jax.device_put(blocks)

    def _weighted(self, index: np.ndarray, share: np.ndarray, extras: Extras) -> Block:
        """Return the rows at `index` as a stack of blocks."""
        groups, weights = (np.split(part, self._cut(index)) for part in (index, share))
        rows = self._stack(groups)
        size, number = rows.present.shape[1], np.arange(len(groups), dtype=np.int32)
        place = _padded([group + 1 for group in groups], size, np.int32)

        def cut(values: Any) -> Any:
            xp = namespace(values)
            return xp.concatenate([xp.zeros_like(values[:1]), values])[place]

        return Block(rows, _padded(weights, size, self.dtype), jax.tree.map(cut, extras), number)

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
        parts: list[Any] = [self.x[group] for group in groups]
        present = _padded([np.diff(part.indptr) > 0 for part in parts], num_rows, bool)
        by_column = _strips([part.tocsc() for part in parts], self.shape[1])
        return SparseRows(_strips(parts, num_rows), by_column, present)


def _strips(parts: list[Any], num_lines: int) -> Strips:
    """Stack matrices in SciPy's CSR or CSC format, each with room for `num_lines` lines."""
    counts = [-(-np.diff(part.indptr) // _STRIP_WIDTH) for part in parts]
    shape = len(parts), capacity(int(max(map(np.sum, counts))), _STRIP_WIDTH), _STRIP_WIDTH
    values, places = np.zeros(shape, parts[0].dtype), np.zeros(shape, np.uint32)
    owner = np.full(shape[:2], num_lines - 1, np.uint32)
    for block, (part, count) in enumerate(zip(parts, counts, strict=True)):
        shift = (np.cumsum(count) - count) * _STRIP_WIDTH - part.indptr[:-1]
        index = np.arange(part.nnz) + np.repeat(shift, np.diff(part.indptr))
        values[block].ravel()[index], places[block].ravel()[index] = part.data, part.indices
        owner[block, : count.sum()] = np.repeat(np.arange(len(count)), count)
    fields: Any = values.mT, places.mT, owner
    return Strips(*fields)


def _padded(pieces: list[np.ndarray], size: int, dtype: Any) -> Any:
    return np.array([np.pad(piece, (0, size - len(piece))) for piece in pieces], dtype)


@partial(jax.jit, static_argnums=0)
def _map(function: Callable[..., Array], stack: SparseRows, arguments: tuple) -> Array:
    return jax.lax.map(lambda rows: function(rows, rows.present, *arguments), stack)
