"""Checks of a table, its weights and its labels, as far as their values are known."""

import math
from contextlib import suppress
from typing import Any, NoReturn

import jax.numpy as jnp
import numpy as np

from numpyro_watson.inputs.arrays import (
    AnyArray,
    cast,
    concrete,
    float_dtype,
    real_array,
    refuse_masked,
)
from numpyro_watson.inputs.checks import check_flag, require
from numpyro_watson.inputs.memory import place_of, require_memory
from numpyro_watson.tracing import is_traced

_COPIES = 2  # of a dense table, at the least: as it is given, and scaled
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
    if shape := getattr(x, "shape", None):  # before a memory map or the like is read
        advice = (
            "the fits take a memory map or chunks, outside jit; other functions need fewer rows"
        )
        request, size = f"{name}, of shape {shape},", math.prod(shape) * (not is_traced(x))
        require_memory(request, _COPIES * size, _table_dtype(x), advice, "host")
        require_memory(request, size, _table_dtype(x), advice, place_of(x))
    table = real_array(name, x)
    check_table_shape(name, table.shape, dim)
    weight = sample_weight
    if weight is not None:
        weight = check_weights(weight, len(table), float_dtype(table))
    return checked_rows(name, table, weight), weight


def _table_dtype(x: Any) -> np.dtype:
    is_narrow = getattr(getattr(x, "dtype", None), "itemsize", 8) < 8
    return np.dtype(np.float32) if is_narrow else float_dtype()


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


def each_weight(sample_weight: Any, num_rows: int) -> AnyArray:
    """Return one weight a row. A single number is that of every row."""
    weight = real_array("sample_weight", sample_weight)
    if not weight.ndim:
        return (jnp if is_traced(weight) else np).broadcast_to(weight, (num_rows,))
    check_length("sample_weight", weight, num_rows)
    return weight


def check_weights(sample_weight: Any, num_rows: int, dtype: np.dtype) -> AnyArray:
    """Return one finite weight a row, none negative and not all zero."""
    if not is_traced(weight := each_weight(sample_weight, num_rows)):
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
    rule = f"must be rescaled for {dtype}, to a largest of {1 / limit:.0e} to {limit:.0e}"
    require("sample_weight", 1 / limit < largest < limit, rule)


def checked_rows(name: str, table: AnyArray, weight: Any, first_row: int = 0) -> AnyArray:
    """Return the table in the float type to compute in, or raise at its first bad row."""
    dtype = float_dtype(table)
    if not is_traced(table):
        table = _check_rows(name, table, weight, first_row)
    return cast(table, dtype)


def _check_rows(name: str, table: AnyArray, weight: Any, first_row: int) -> AnyArray:
    """Raise at the first bad row that counts, and rescale rows too long or short to convert."""
    values = np.asarray(table)
    if values.dtype not in (np.float32, np.float64):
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


# Every float32 from 2²³ on is whole, so large weights are whole by chance. Weights are taken for
# counts only if the odds against that chance are more than this many bits.
_BITS_OF_EVIDENCE = 16


def evidence_of_counts(weight: Any) -> Any:
    """The binary places after the point that the weights could have used, or −∞ if any does.

    It adds up over the parts of a table. A weight that float32 can hold may have been one.
    """
    xp = weight.__array_namespace__()
    with np.errstate(over="ignore"):
        digits = xp.where(weight.astype(np.float32) == weight, 23, 52)
    unused = xp.maximum(digits - xp.log2(xp.maximum(weight, 1)), 0) * (weight > 0)
    return xp.sum(xp.where(weight == xp.round(weight), unused, -np.inf))


def are_counts(evidence: Any) -> Any:
    """Whether weights with this `evidence_of_counts` are taken to count rows."""
    return evidence > _BITS_OF_EVIDENCE


def counts_rows(weight: Any, sampling_weights: bool | None, least: int) -> Any:
    """Whether checked weights count rows. Unless the user has said, only whole numbers do.

    Counts that sum to under `least` are refused, since they are probably proportions.
    """
    is_sampling = sampling_weights is not None and check_flag("sampling_weights", sampling_weights)
    if weight is None:
        return np.True_
    is_count = np.bool(not is_sampling)
    if sampling_weights is None:
        is_count = are_counts(evidence_of_counts(weight))
    if not is_traced(total := weight.sum(), is_count) and is_count and total < least:
        raise ValueError(
            f"sample_weight sums to {float(total):.3g}, which is taken here as the number of "
            "rows; scale it to the number of observations, or pass sampling_weights=True"
        )
    return is_count


def weights_as_rows(weight: Any, sampling_weights: bool | None, least: int) -> Any:
    """Weights whose sum is the number of rows: counts themselves, or sampling weights rescaled."""
    is_count = counts_rows(weight, sampling_weights, least)
    if not is_traced(is_count) and is_count:
        return weight
    relative = weight / abs(weight).max()  # a traced weight that is negative must stay so
    kish = relative * (abs(relative).sum() / (relative**2).sum())  # (Σ w)² / Σ w² in all
    return jnp.where(is_count, weight, kish) if is_traced(is_count) else kish


def check_label_form(name: str, labels: Any, num_rows: int) -> AnyArray:
    """Return one integer a row."""
    labels = real_array(name, labels)
    if not jnp.issubdtype(labels.dtype, jnp.integer):
        raise ValueError(f"{name} must hold integer labels, but its type is {labels.dtype}")
    check_length(name, labels, num_rows)
    return labels


def check_labels(
    name: str, labels: Any, num_rows: int, allowed: range, weight: Any = None, first_row: int = 0
) -> AnyArray:
    """Return one integer label a row, each among those `allowed` unless its row is ignored."""
    labels = check_label_form(name, labels, num_rows)
    if is_traced(labels):
        return labels.astype(np.int32)
    labels = np.asarray(labels)
    known = (labels >= allowed.start) & (labels < allowed.stop)
    if not is_traced(weight):
        ignored = False if weight is None else np.asarray(weight) == 0
        rule = label_rule(allowed, (labels == -1) & ~(known | ignored))
        require(name, known | ignored, rule, first_row)
    return np.where(known, labels.astype(np.int32), allowed.start - 1)


def label_rule(allowed: range, is_unwanted_background: Any) -> str:
    """What labels must be, with a hint if some rows were refused for their −1."""
    rule = f"must hold labels from {allowed[0]} to {allowed[-1]}"
    if not is_traced(has_any := is_unwanted_background.any()) and has_any:
        rule += "; rows labelled −1 need the weight zero, or a mixture with background=True"
    return rule


def check_label_prior(
    prior: Any, shape: tuple[int, ...], dtype: np.dtype, weight: Any = None
) -> Any:
    """Return a `label_prior` of this shape, which has a possible label for each row that counts."""
    prior = real_array("label_prior", prior)
    if prior.shape != shape:
        raise ValueError(
            f"label_prior must have shape {shape}, with a column for each component and then any "
            f"background, got {prior.shape}"
        )
    with np.errstate(over="ignore"):
        prior = cast(concrete(prior), dtype)
    if not is_traced(prior, weight):
        ignored = np.zeros(len(prior), bool) if weight is None else np.asarray(weight) == 0
        is_finite = np.isfinite(prior) | ignored[:, None]
        require("label_prior", is_finite, f"is NaN or infinite in {dtype}")
        require("label_prior", (prior >= 0) | ignored[:, None], "is negative")
        require("label_prior", is_usable_prior(prior) | ignored, "has a row of zeros")
    return prior


def is_usable_prior(prior: Any) -> Any:
    """Flag the rows (n,) of a `label_prior` that are finite, not negative and not all zero."""
    is_possible = prior >= np.finfo(prior.dtype).tiny
    return ((prior >= 0) & (prior < np.inf)).all(axis=1) & is_possible.any(axis=1)


def group_rows(labels: Any, num_rows: int, counted: Any = slice(None)) -> dict[Any, np.ndarray]:
    """The places among the `counted` rows of each label, a number or a name, in sorted order."""
    if is_traced(labels):
        raise ValueError("labels must be concrete; under jit or vmap, close over them")
    refuse_masked("labels", labels)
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
