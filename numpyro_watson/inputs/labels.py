"""Checks of the labels that put a table's rows in groups."""

from contextlib import suppress
from typing import Any

import jax.numpy as jnp
import numpy as np

from numpyro_watson.inputs.arrays import AnyArray, cast, concrete, real_array, refuse_masked
from numpyro_watson.inputs.checks import require
from numpyro_watson.inputs.tables import check_length
from numpyro_watson.tracing import is_traced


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
