"""Reduces a table with far fewer rows than columns to coordinates in the span of its rows."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from numpyro_watson.geometry import as_complex, as_real, unit_rows
from numpyro_watson.inputs.arrays import AnyArray
from numpyro_watson.inputs.checks import is_plain_call
from numpyro_watson.linalg.scatter import row_space
from numpyro_watson.runtime.host import to_host
from numpyro_watson.runtime.padding import capacity, padded
from numpyro_watson.runtime.programs import Work, compiled
from numpyro_watson.tables.dense import DenseSource
from numpyro_watson.tables.sources import Source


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
