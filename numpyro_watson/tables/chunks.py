"""Tables too large for memory, which are read again from the start for every sum over the rows.

The user supplies the rows in chunks of any sizes. They are regrouped into batches of one size, so
that a single compiled program serves them all. Only the sample stays in memory.
"""

import mmap
from collections.abc import Callable, Iterable, Iterator
from functools import cached_property, partial, reduce
from itertools import islice
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from numpyro_watson.inputs.arrays import real_array
from numpyro_watson.inputs.tables import (
    are_counts,
    check_label_form,
    check_labels,
    check_table_shape,
    check_weight_scale,
    check_weight_values,
    checked_rows,
    each_weight,
    evidence_of_counts,
)
from numpyro_watson.runtime.host import to_device
from numpyro_watson.runtime.programs import capacity, padded
from numpyro_watson.tables.arranging import arrange, block_rows
from numpyro_watson.tables.blocks import (
    NO_EXTRAS,
    ROW_MULTIPLE,
    SUBTOTAL,
    Blocks,
    Extras,
    Layout,
    Sample,
    Totals,
    add,
)
from numpyro_watson.tables.dense import DenseSource, map_pieces
from numpyro_watson.tracing import for_platform, is_traced, is_tracing

_BATCH_SIZE = 2**20  # about how many numbers are read into memory at a time
_NOT_TRACEABLE = "x is read in chunks, which cannot be done under jit, vmap or grad"

Reader = Callable[[], Iterable[Any]]


def chunk_reader(x: Any) -> Reader | None:
    """Return a function that iterates over `x`'s chunks afresh, or None if `x` is not chunked."""
    if isinstance(x, np.memmap):
        is_large = x.ndim == 2 and x.size > _BATCH_SIZE
        return partial(_slices, x) if is_large and not is_tracing() else None
    if isinstance(x, Iterator):
        raise ValueError(
            "x is an iterator, which can be read only once; pass a list of chunks, or a function "
            "that returns a new iterator at each call"
        )
    if isinstance(x, list | tuple):
        return (lambda: x) if x and getattr(x[0], "ndim", None) == 2 else None
    if hasattr(x, "todense"):
        raise ValueError(f"x is a sparse {type(x).__name__}; only SciPy's are supported")
    if hasattr(x, "__array__") or isinstance(x, str | bytes | dict | set | range | memoryview):
        return None
    return (lambda: x) if isinstance(x, Iterable) else x if callable(x) else None


def _slices(x: np.memmap) -> Iterator[np.ndarray]:
    """Yield copies of a memory map's rows, about `_BATCH_SIZE` numbers at a time."""
    pages: Any = x
    while isinstance(pages, np.ndarray):
        pages = pages.base
    step = max(_BATCH_SIZE // x.shape[1], 1)
    for start in range(0, len(x), step):
        yield np.array(x[start : start + step])
        if x.mode == "r" and isinstance(pages, mmap.mmap) and hasattr(mmap, "MADV_DONTNEED"):
            # Release the pages, which would otherwise count towards this process's memory.
            pages.madvise(mmap.MADV_DONTNEED)


class ChunkedSource(NamedTuple):
    """A checked table that is read in chunks. It has the interface described in sources.py."""

    read: Reader
    shape: tuple[int, int]
    dtype: np.dtype
    weight: np.ndarray | None  # may be a memory map itself
    num_counted: int
    num_parts: int = 1

    @classmethod
    def open(cls, read: Reader, sample_weight: Any, dim: int | None) -> "ChunkedSource":
        """Read the table once, to count its rows and to check them and their weights."""
        if is_tracing() or is_traced(sample_weight):
            raise ValueError(_NOT_TRACEABLE)
        weight = sample_weight
        weight = None if weight is None else np.asarray(real_array("sample_weight", weight))
        num_rows, columns, dtype, counted = 0, dim, np.dtype(np.float32), 0
        for chunk, part in _checked(read, weight, dim):
            num_rows, columns = num_rows + len(chunk), chunk.shape[1]
            dtype = np.promote_types(dtype, chunk.dtype)
            counted += int(np.count_nonzero(part))
        if columns is None:
            raise ValueError("x has no rows")
        check_table_shape("x", (num_rows, columns), dim)
        if weight is not None:
            weight = np.asarray(each_weight(weight, num_rows))
            check_weight_scale(float(weight.max()), dtype)
        return cls(read, (num_rows, columns), dtype, weight, counted)

    @property
    def row_cost(self) -> float:
        return self.shape[1]

    def check_labels(self, name: str, labels: Any, allowed: range) -> np.ndarray:
        if is_traced(labels):
            raise ValueError(_NOT_TRACEABLE)
        labels = np.asarray(check_label_form(name, labels, self.shape[0]))
        for start in range(0, len(labels), _BATCH_SIZE):
            part = slice(start, start + _BATCH_SIZE)
            weight = None if self.weight is None else self.weight[part]
            check_labels(name, labels[part], len(labels[part]), allowed, weight, start)
        return labels

    def blocks(self, sample: Sample | None = None, extras: Extras = NO_EXTRAS) -> "Stream":
        if is_traced(extras):
            raise ValueError(_NOT_TRACEABLE)
        return Stream(self, extras, sample)

    def map(self, function: Callable[..., Array], *arguments: Any) -> Array:
        pieces = (x for _, x, _ in self.batches(self.batch_rows(1)))
        return to_device(map_pieces(function, self, pieces, arguments))

    def batch_rows(self, multiple: int) -> int:
        """Return the number of rows in a batch, which is a multiple of `multiple`."""
        most = max(_BATCH_SIZE // (multiple * self.shape[1]), 1)
        return multiple * max(min(most, -(-capacity(*self.shape) // multiple)), 1)

    def batches(self, size: int) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
        """Yield batches of `size` rows, whatever sizes the chunks have.

        Each item holds the index of the batch's first row, the rows, and their weights. The last
        batch is padded with rows of weight zero.
        """

        def blank() -> tuple[np.ndarray, np.ndarray]:
            return np.zeros((size, self.shape[1]), self.dtype), np.zeros(size, self.dtype)

        done, (x, weight) = 0, blank()
        for chunk, part in _checked(self.read, self.weight, self.shape[1]):
            while len(chunk):
                place = done % size
                taken = min(size - place, len(chunk))
                x[place : place + taken] = chunk[:taken]
                weight[place : place + taken] = part[:taken]
                chunk, part, done = chunk[taken:], part[taken:], done + taken
                if done % size == 0:
                    yield done - size, x, weight
                    x, weight = blank()
        if done != self.shape[0]:
            raise ValueError(
                f"x gave {self.shape[0]} rows when first read, and then {done}; "
                "it must give the same chunks every time"
            )
        if done % size or not done:
            yield done - done % size, x, weight


def _checked(
    read: Reader, weight: np.ndarray | None, dim: int | None
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Check each chunk and its weights, and yield the two."""
    start, chunks = 0, read()
    if not isinstance(chunks, Iterable) or getattr(chunks, "ndim", 3) != 3:
        raise ValueError(
            f"x must return an iterator of chunks, but returned {type(chunks).__name__}"
        )
    for index, given in enumerate(chunks):
        if hasattr(given, "todense"):
            raise ValueError(f"chunk {index} of x is sparse; join them with scipy.sparse.vstack")
        chunk = real_array(f"chunk {index} of x", given)
        if is_traced(chunk):
            raise ValueError(_NOT_TRACEABLE)
        if chunk.ndim != 2 or chunk.shape[1] != (dim or chunk.shape[1]):
            shape = f"(rows, {dim or 'columns'})"
            raise ValueError(f"chunk {index} of x must have shape {shape}, got {chunk.shape}")
        dim, stop = chunk.shape[1], start + len(chunk)
        part = np.ones(len(chunk))
        if weight is not None:
            if weight.ndim > 1 or (weight.ndim and len(weight) < stop):
                raise ValueError(f"sample_weight has shape {weight.shape}, but x has more rows")
            part *= weight[start:stop] if weight.ndim else weight
        check_weight_values(part, start)
        check_table_shape("x", chunk.shape, dim)
        yield np.asarray(checked_rows("x", chunk, part, start)), part
        start = stop


class Stream:
    """The counterpart of `Blocks` for a table that is read in chunks.

    Compiled code cannot read the chunks, so loops and branches run in Python. Only the sum over
    each batch is compiled.
    """

    is_sparse = False

    def __init__(self, source: ChunkedSource, extras: Extras, sample: Sample | None) -> None:
        self._source, self._extras, self._sample = source, extras, sample
        self.is_sampled = sample is not None
        self.layout = Layout(source.shape[1], source.num_parts)
        self._total_weight, counts = float(source.shape[0]), True
        if (given := source.weight) is not None:
            # The weights may be a memory map, so they are read in parts.
            parts = np.array_split(given, -(-len(given) // _BATCH_SIZE))
            self._total_weight = sum(part.sum(dtype=float) for part in parts)
            typed = (part.astype(source.dtype) for part in parts)
            counts = are_counts(sum(map(evidence_of_counts, typed)))
        weight = jnp.asarray(self._total_weight, source.dtype)
        rows = jnp.int32(min(source.num_counted, 2**31 - 1))
        heaviest = (1.0 if given is None else float(given.max())) * extras.most_copies / weight
        self.totals = Totals(weight, rows, jnp.bool(True), jnp.bool(counts), heaviest)
        most = ROW_MULTIPLE * max(_BATCH_SIZE // (ROW_MULTIPLE * source.shape[1]), 1)
        self._block_rows = min(block_rows(capacity(*source.shape), sample is not None), most)

    @cached_property
    def sample(self) -> Blocks:
        """The rows on which EM's starting points are tried, gathered in one pass and kept."""
        source, rows, weights, so_far = self._source, [], [], [0]

        def running_total(value: Any) -> tuple[Any, Any, float]:
            so_far.append(so_far[-1] + value)
            return so_far[-2], so_far[-1], 1.0

        for start, x, weight in source.batches(source.batch_rows(self._block_rows)):
            x, weight = x[: source.shape[0] - start], weight[: source.shape[0] - start]
            if self._sample is not None:
                share, is_even = weight.astype(float) / self._total_weight, source.weight is None
                found = self._sample.pick(share, source.num_counted, is_even, running_total)
                picked, weight, is_here = found
                x, weight = x[picked[is_here]], weight[is_here]
            rows.append(x)
            weights.append(weight.astype(source.dtype))
        held = DenseSource(np.concatenate(rows), np.concatenate(weights), source.num_parts)
        return held.blocks()._replace(totals=self.totals)

    def reading(self, whole: Any) -> Any:
        return self if whole else self.sample

    def sum(self, term: Callable[..., Any], *arguments: Any) -> Any:
        parts = self._batch_sums(term, arguments)
        subtotals = (reduce(add, islice(parts, SUBTOTAL - 1), first) for first in parts)
        return reduce(add, subtotals)

    def _batch_sums(self, term: Callable[..., Any], arguments: tuple) -> Iterator[Any]:
        part = None
        for start, x, weight in self._source.batches(self._source.batch_rows(self._block_rows)):
            if not weight.any():
                continue
            extras = jax.tree.map(partial(_part, start, len(x)), self._extras)
            first = start // self._block_rows % 2**31
            # JAX sums the previous batch while this one is read. Waiting for that sum here keeps
            # further batches from piling up in memory.
            jax.block_until_ready(part)
            batch = x, weight, extras, first, self.totals.weight
            part = _batch_sum(term, self._block_rows, self.layout, *batch, arguments)
            yield part

    @staticmethod
    def remember(function: Any) -> Any:
        return function

    def run(self, function: Callable[..., Any], num_axes: int, *arguments: Any, **_: bool) -> Any:
        if is_traced(arguments):
            raise ValueError(_NOT_TRACEABLE)
        return for_platform(function)(self, *arguments)


def _part(start: int, size: int, values: np.ndarray) -> np.ndarray:
    return padded(np.asarray(values[start : start + size], values.dtype.type), size)


@partial(jax.jit, static_argnums=(0, 1))
def _batch_sum(
    term: Callable[..., Any],
    size: int,
    layout: Layout,
    x: Array,
    weight: Array,
    extras: Extras,
    first: Array,
    total_weight: Array,
    arguments: tuple,
) -> Any:
    """Sum `term` over one batch, in blocks of `size` rows that are numbered from `first`.

    The weights are divided by the whole table's `total_weight`, so that the batches' sums add up.
    """
    blocks = arrange(x, weight, extras, None, layout, size)
    share, number = weight.reshape(-1, size) / total_weight, first + blocks.stack.number
    stack = blocks.stack._replace(weight=share, number=number)
    return blocks._replace(stack=stack).sum(term, *arguments)
