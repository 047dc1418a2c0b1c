"""Checks of tables, weights and labels: on the host where values are known, else in the graph."""

from contextlib import suppress
from typing import Any, NamedTuple, NoReturn

import jax.numpy as jnp
import numpy as np
from jax import Array

from numpyro_watson.checks import AnyArray, cast, float_dtype, is_traced, real_array, require
from numpyro_watson.geometry import fold, normalize

_SAFE_MAGNITUDE = 1e15  # this and its reciprocal can be squared in float32
NO_DIRECTION = (
    "contains NaN; drop such rows or fill their gaps",
    "contains an infinite value",
    "has a row of zeros, which has no direction",
)


def check_table(
    x: Any, sample_weight: Any = None, *, dim: int | None = None, name: str = "x"
) -> tuple[AnyArray, AnyArray | None]:
    """Return the table (n, p) and its weights (n,) or None, in the float type to compute in."""
    table = real_array(name, x)
    check_table_shape(name, table.shape, dim)
    weight = sample_weight
    if weight is not None:
        weight = check_weights(weight, len(table), float_dtype(table))
    return checked_rows(name, table, weight), weight


def check_table_shape(name: str, shape: tuple[int, ...], dim: int | None) -> None:
    """A table to fit needs rows. One to predict for needs `dim` columns."""
    if len(shape) != 2:
        hint = f"; for one observation, pass {name}[None]" if len(shape) == 1 else ""
        raise ValueError(f"{name} must have shape (rows, columns), got {shape}{hint}")
    if dim is not None and shape[1] != dim:
        raise ValueError(f"{name} has {shape[1]} columns, but the axes have {dim}")
    if shape[1] < 2:
        raise ValueError(f"{name} must have at least 2 columns, got shape {shape}")
    if dim is None and not shape[0]:
        raise ValueError(f"{name} has no rows")


def check_length(name: str, values: AnyArray, num_rows: int) -> None:
    """Raise unless there is one value a row."""
    if values.shape != (num_rows,):
        raise ValueError(f"{name} must have shape ({num_rows},), got {values.shape}")


def check_weights(sample_weight: Any, num_rows: int, dtype: np.dtype) -> AnyArray:
    """Return one finite weight a row, none negative and not all zero."""
    weight = real_array("sample_weight", sample_weight)
    check_length("sample_weight", weight, num_rows)
    if not is_traced(weight):
        weight = np.asarray(weight, float)
        check_weight_values(weight)
        check_weight_scale(weight.max(initial=0), dtype)
    return cast(weight, dtype)


def check_weight_values(weight: np.ndarray, first_row: int = 0) -> None:
    """Raise at the first weight that is not finite or is negative."""
    require("sample_weight", np.isfinite(weight), "is NaN or infinite", first_row)
    require("sample_weight", weight >= 0, "is negative", first_row)


def check_weight_scale(largest: float, dtype: np.dtype) -> None:
    """Raise unless weights of this size can be added up."""
    limit = float(jnp.finfo(dtype).max) ** 0.7
    require("sample_weight", largest > 0, "is zero in every row")
    require("sample_weight", 1 / limit < largest < limit, f"must be rescaled for {dtype}")


def check_weights_are_counts(sample_weight: Any, least: int) -> None:
    """Criteria, errors and tests count weights as rows, so a sum of one would mislead them."""
    if sample_weight is not None and not is_traced(sample_weight):
        total = np.sum(real_array("sample_weight", sample_weight), dtype=float_dtype())
        if 0 < total < least:
            raise ValueError(
                f"sample_weight sums to {total:.3g}, which is taken here as the number of rows; "
                "scale it to the number of observations"
            )


def checked_rows(name: str, table: AnyArray, weight: Any, first_row: int = 0) -> AnyArray:
    """Return the table in the float type to compute in, or raise at its first bad row."""
    dtype = float_dtype(table)
    if not is_traced(table):
        table = _check_rows(name, table, weight, first_row)
    with np.errstate(over="ignore"):  # only in rows that are ignored
        return cast(table, dtype)


def _check_rows(name: str, table: AnyArray, weight: Any, first_row: int) -> AnyArray:
    """Raise at the first bad row that counts, and rescale rows too long or short to convert."""
    values = np.asarray(table)
    if values.dtype not in (np.float32, np.float64, np.longdouble):
        values = values.astype(float_dtype(values))
    with np.errstate(all="ignore"):
        squared_length = np.einsum("ij,ij->i", values, values)
    ordinary = (squared_length > _SAFE_MAGNITUDE**-2) & (squared_length < _SAFE_MAGNITUDE**2)
    if ordinary.all():
        return table
    (unusual,) = np.nonzero(~ordinary)
    largest = np.abs(values[unusual]).max(axis=1)
    bad = ~((largest > 0) & (largest < np.inf))
    if not is_traced(weight):
        counted = bad if weight is None else bad & (np.asarray(weight)[unusual] > 0)
        if counted.any():
            row = unusual[counted][0]
            refuse_row(name, values[row], first_row + row)
    if bad.all():
        return table
    values = values.copy()
    values[unusual[~bad]] /= largest[~bad, None]
    return values


def refuse_row(name: str, entries: np.ndarray, row: int) -> NoReturn:
    """Say why the row with these entries has no direction."""
    cause = 0 if np.isnan(entries).any() else 1 if np.isinf(entries).any() else 2
    raise ValueError(f"{name} {NO_DIRECTION[cause]} (first at row {row})")


def count_rows(num_rows: int, weight: AnyArray | None) -> int:
    """How many have positive weight, as far as is known."""
    known = weight is not None and not is_traced(weight)
    return int(np.count_nonzero(np.asarray(weight))) if known else num_rows


def check_enough_rows(name: str, number: int, num_rows: int, num_counted: int) -> None:
    """Raise if there are fewer rows of positive weight than the `number` of groups asked for."""
    if number > num_counted:
        which = " of positive weight" if num_counted < num_rows else ""
        raise ValueError(f"{name} is {number}, but x has only {num_counted} rows{which}")


def check_label_form(name: str, labels: Any, num_rows: int) -> AnyArray:
    """Return one integer a row."""
    labels = real_array(name, labels)
    if not jnp.issubdtype(labels.dtype, jnp.integer):
        raise ValueError(f"{name} must hold integer labels, but its type is {labels.dtype}")
    check_length(name, labels, num_rows)
    return labels


def check_labels(
    name: str, labels: Any, num_rows: int, num_groups: int, weight: Any = None, first_row: int = 0
) -> AnyArray:
    """Return one integer label a row, each naming one of `num_groups` unless its row is ignored."""
    labels = check_label_form(name, labels, num_rows)
    if is_traced(labels):
        return labels
    labels = np.asarray(labels)
    known = (labels >= 0) & (labels < num_groups)
    if not is_traced(weight):
        ignored = False if weight is None else np.asarray(weight) == 0
        require(name, known | ignored, f"must hold labels from 0 to {num_groups - 1}", first_row)
    return np.where(known, labels.astype(np.int32), -1)


def group_rows(labels: Any, num_rows: int, counted: Any = slice(None)) -> dict[Any, np.ndarray]:
    """The places among the `counted` rows of each label, a number or a name, in sorted order."""
    if is_traced(labels):
        raise ValueError("labels must be concrete; under jit or vmap, close over them")
    if np.ma.is_masked(labels):
        raise ValueError("labels has masked entries; drop or fill them")
    labels = np.asarray(labels, object)
    check_length("labels", labels, num_rows)
    known = np.ones(num_rows, bool)
    # NaN, NaT and pandas's NA are not equal to themselves.
    known[counted] = [v is not None and str(v == v) == "True" for v in labels[counted]]
    require("labels", known, "must hold a number or a name for each row")
    groups: dict[Any, list[int]] = {}
    for row, label in enumerate(labels[counted]):
        groups.setdefault(label, []).append(row)
    order = list(groups)
    with suppress(TypeError):  # labels of mixed types keep the order in which they come
        order = sorted(order)
    return {label: np.array(groups[label]) for label in order}


def check_number(name: str, value: Any, low: float, high: float) -> AnyArray:
    """Return a scalar in [low, high)."""
    number = real_array(name, value)
    if number.ndim:
        raise ValueError(f"{name} must be one number, got shape {number.shape}")
    if not is_traced(number) and not low <= float(number) < high:
        raise ValueError(f"{name} must be at least {low} and less than {high}, got {value}")
    return number


class Table(NamedTuple):
    """Data made safe to compute with, whatever it held."""

    x: Array  # (n, p) unit rows; a bad row is replaced by a constant one
    weight: Array  # (n,), summing to one
    total_weight: Array
    valid: Array  # false where the checks on the host would have raised


def unit_rows(x: Array, axis: int = -1) -> tuple[Array, Array]:
    """Scale rows to unit length, and say which could be. The rest become a constant unit row."""
    good = fold(jnp.logical_and, jnp.isfinite(x), axis) & fold(jnp.logical_or, x != 0, axis)
    return normalize(jnp.where(good, x, 1), axis), good.squeeze(axis)


def prepare(x: Array, weight: Array | None) -> Table:
    """Scale the rows and the weights."""
    x, good = unit_rows(x)
    weight = jnp.ones(len(x), x.dtype) if weight is None else weight
    total = jnp.sum(weight)
    valid = jnp.all((weight == 0) | (good & (weight > 0))) & (total > 0) & (total < jnp.inf)
    weight = jnp.where(good, weight, 0)
    return Table(x, jnp.where(valid, weight / jnp.where(valid, total, 1), 1 / len(x)), total, valid)


def spoil_unless(valid: Array, value: Array) -> Array:
    """Make `value` NaN where the input was bad, by a product, which spoils its gradient too."""
    return value * jnp.where(valid, 1, jnp.nan).astype(value.dtype)
