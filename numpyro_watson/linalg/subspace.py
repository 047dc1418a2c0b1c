"""Rows that lie in a subspace: few rows in many columns, or rows that were centred."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from numpyro_watson.geometry import as_complex, as_real, unit_rows
from numpyro_watson.inputs.arrays import AnyArray
from numpyro_watson.linalg.scatter import row_space
from numpyro_watson.runtime.host import namespace, to_host
from numpyro_watson.runtime.programs import Work, capacity, compiled, padded
from numpyro_watson.tables.blocks import Block
from numpyro_watson.tables.dense import DenseSource
from numpyro_watson.tables.sources import AnyBlocks, Source
from numpyro_watson.tracing import is_plain_call

# Recognises rows that were centred, and then saved with few digits.
#
# Such rows lie near the hyperplane Σ x = 0, and a girdle about (1, …, 1) would fit their rounding.
# A real girdle may have that normal too, but rounding leaves a mark. Numbers with a fixed number of
# decimals add up to a multiple of the last place, so a known fraction of the rows still sum to
# exactly zero, however each was scaled afterwards.
#
# A unit row's `square` is |Σ x|², whose mean for uniform rows is one.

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


def in_own_span(source: Source, axes: AnyArray | None) -> tuple[Source, Any, AnyArray | None]:
    """Express the rows, and any starting `axes`, in an orthonormal basis of their joint span.

    This is done only for a dense table, and only if it at least halves the number of columns.

    Returns:
        The table and the axes in the new coordinates, and the basis. If no reduction is made, the
        table and the axes are unchanged and the basis is None.
    """
    (num_rows, dim), num_axes = source.shape, 0 if axes is None else len(axes)
    most_rows = dim // source.num_parts // 2 - num_axes - 1
    if not isinstance(source, DenseSource) or num_rows > most_rows:
        return source, axes, None
    x = source.x
    if is_plain_call(source, axes):
        x = padded(x, min(capacity(num_rows, dim), most_rows))
    given = np.zeros((0, dim), x.dtype) if axes is None else axes
    x, given, basis = to_host(
        compiled(_coordinates, Work(len(x), dim), 2)(x, given, source.num_parts)
    )
    return source._replace(x=x[:num_rows]), None if axes is None else given, basis


def _coordinates(x: Array, axes: Array, num_parts: int) -> tuple[Array, Array, Array]:
    """Return the coordinates of the normalised rows and of the `axes`, and then the basis.

    A row that cannot be normalised gets zeros. `num_parts` is 2 if the rows are complex.
    """
    x, good = unit_rows(x)
    rows = jnp.concatenate([x, axes])
    coordinates, basis = row_space(rows if num_parts == 1 else as_complex(rows))
    if num_parts == 2:  # an imaginary coordinate lies along i times its basis vector
        coordinates, basis = as_real(coordinates), as_real(jnp.concatenate([basis, 1j * basis]))
    return jnp.where(good[:, None], coordinates[: len(x)], 0), coordinates[len(x) :], basis
