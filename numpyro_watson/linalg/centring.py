"""Recognises rows that were centred, and then saved with few digits.

Such rows lie near the hyperplane Σ x = 0, and a girdle about (1, …, 1) would fit their rounding. A
real girdle may have that normal too, but rounding leaves a mark. Numbers with a fixed number of
decimals add up to a multiple of the last place, so a known fraction of the rows still sum to
exactly zero, however each was scaled afterwards.

A unit row's `square` is |Σ x|², whose mean for uniform rows is one.
"""

import math
from typing import Any

import numpy as np

from numpyro_watson.runtime.host import namespace
from numpyro_watson.tables.blocks import Block
from numpyro_watson.tables.sources import AnyBlocks

# Three significant digits, or half precision, leave no mark, but a mean square below this.
_FINELY_ROUNDED = 1e-5
_COARSELY_ROUNDED = 0.1  # the mean square if the last place is as large as a typical entry
_ZERO = 1e-10  # a square that float32's own rounding can leave
_ALONG_ONES = 0.99  # cos² to (1, …, 1), an angle of under 6°


def is_centred(blocks: AnyBlocks) -> Any:
    """Return whether the table's rows of positive weight sum to zero, to within their rounding."""
    dim, num_parts = blocks.layout.dim, blocks.layout.num_parts
    columns = dim // num_parts  # a complex vector's real parts come first
    rows, total, zeros = blocks.sum(_block_tally, np.arange(dim)[None] < columns)
    return _verdict(rows, total, zeros, columns, num_parts)


def are_centred(x: Any, weight: Any, num_parts: int = 1) -> Any:
    """The same for dense unit rows (n, p) with weights (n,). Complex rows are stored as real."""
    columns = x.shape[1] // num_parts
    sums = (part @ np.ones(columns, x.dtype) for part in namespace(x).split(x, num_parts, axis=1))
    return _verdict(*_tally(sum(each**2 for each in sums), weight), columns, num_parts)


def is_along_ones(axes: Any) -> Any:
    """Flag the unit `axes` (..., p) that are normal to the hyperplane of centred rows."""
    return abs(axes.sum(axis=-1)) ** 2 > _ALONG_ONES * axes.shape[-1]


def _block_tally(block: Block, ones: Any) -> tuple[Any, Any, Any]:
    return _tally(block.rows.squared_cos(ones.astype(block.weight.dtype))[0], block.weight)


def _tally(squares: Any, weight: Any) -> tuple[Any, Any, Any]:
    """Return the number of rows that count, their total square, and how many sum to zero."""
    counted = (weight > 0).astype(squares.dtype)
    return counted.sum(), counted @ squares, counted @ (squares < _ZERO).astype(squares.dtype)


def _verdict(rows: Any, total: Any, zeros: Any, columns: int, num_parts: int) -> Any:
    # The sum stays zero if p − 1 rounding errors, each of variance 1/12, total less than 1/2.
    expected = rows * math.erf(math.sqrt(1.5 / (columns - 1))) ** num_parts
    has_mark = (zeros > 1) & (2 * zeros > expected - expected**0.5)
    return (total < _FINELY_ROUNDED * rows) | (has_mark & (total < _COARSELY_ROUNDED * rows))
