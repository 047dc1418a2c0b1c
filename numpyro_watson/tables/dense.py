"""Dense tables in memory, whose values may be concrete or traced by JAX.

A plain call is one made outside ``jit``, ``vmap`` and ``grad``. In such a call a table is padded to
its capacity, the next of a few standard row counts, so that tables of similar length can share one
compiled program.
"""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from numpyro_watson.geometry import unit_rows
from numpyro_watson.inputs.arrays import AnyArray
from numpyro_watson.inputs.tables import check_labels, count_rows
from numpyro_watson.runtime.host import beside, namespace, to_host
from numpyro_watson.runtime.programs import Work, capacity, compiled, padded
from numpyro_watson.special.batching import in_pieces
from numpyro_watson.tables.arranging import arrange
from numpyro_watson.tables.blocks import NO_EXTRAS, Blocks, Extras, Layout, Sample
from numpyro_watson.tables.rows import dense_rows
from numpyro_watson.tracing import for_platform, is_plain_call

_MAPPED_ROWS = 2**14  # rows mapped at a time, so that predicting labels needs no n × K array
_arrange = jax.jit(arrange)


class DenseSource(NamedTuple):
    """A checked dense table and its weights. It has the interface described in sources.py."""

    x: AnyArray
    weight: AnyArray | None
    num_parts: int = 1

    @property
    def shape(self) -> tuple[int, ...]:
        return self.x.shape

    @property
    def dtype(self) -> np.dtype:
        return self.x.dtype

    @property
    def num_counted(self) -> int:
        return count_rows(len(self.x), self.weight)

    @property
    def row_cost(self) -> float:
        return self.shape[1]

    def check_labels(self, name: str, labels: Any, allowed: range) -> AnyArray:
        return check_labels(name, labels, len(self.x), allowed, self.weight)

    def padded(self) -> "DenseSource":
        """Pad the table to its capacity with rows of weight zero, if this is a plain call."""
        if not is_plain_call(self):
            return self
        size = capacity(*self.shape)
        weight = np.ones(len(self.x), self.dtype) if self.weight is None else self.weight
        x, weight = beside(self.x, (padded(self.x, size), padded(weight, size)))
        return self._replace(x=x, weight=weight)

    def blocks(self, sample: Sample | None = None, extras: Extras = NO_EXTRAS) -> Blocks:
        parts, layout = (self.x, self.weight, extras, sample), Layout(self.shape[1], self.num_parts)
        if not is_plain_call(parts):
            return _arrange(*parts, layout)
        x, weight, extras = to_host(parts[:3])
        return beside(self.x, arrange(x, weight, extras, sample, layout))

    def map(self, function: Callable[..., Array], *arguments: Any) -> Array:
        if not is_plain_call(self.x, arguments):
            return map_rows(function, self.num_parts, self.x, arguments)
        x, (num_rows, dim) = np.asarray(self.x), self.shape
        size = min(capacity(num_rows, dim), _MAPPED_ROWS)
        # Pad with ones, since rows of zeros would give NaN and stop a run under jax_debug_nans.
        starts = range(0, num_rows or 1, size)
        pieces = (padded(x[start : start + size], size, fill=1) for start in starts)
        return beside(self.x, map_pieces(function, self, pieces, arguments))


def map_pieces(
    function: Callable[..., Array], source: Any, pieces: Iterable[np.ndarray], arguments: tuple
) -> Any:
    """Apply `map_rows` to each of the `pieces` of the table `source`, and join the results.

    The pieces all have one shape. The last is padded, and the results for its padding are dropped.
    """
    numbers = sum(np.size(leaf) for leaf in jax.tree.leaves(arguments))

    def one(x: np.ndarray) -> Any:
        work = Work(len(x), x.shape[1], max(numbers // x.shape[1], 1))
        return to_host(compiled(map_rows, work, 0, 1)(function, source.num_parts, x, arguments))

    results = list(map(one, pieces))
    return namespace(results).concatenate(results)[: source.shape[0]]


@partial(jax.jit, static_argnums=(0, 1))
@for_platform
def map_rows(function: Callable[..., Array], num_parts: int, x: Array, arguments: tuple) -> Array:
    """Normalise the rows of `x`, and return ``function(rows, has_direction, *arguments)``.

    `has_direction` marks the rows that are finite and not zero. A long table is passed to
    `function` in pieces, so the function must treat each row on its own.
    """

    def piece(x: Array) -> Array:
        x, good = unit_rows(x)
        return function(dense_rows(x.T, num_parts), good, *arguments)

    return in_pieces(piece, x, len(x), _MAPPED_ROWS)
