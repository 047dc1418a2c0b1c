"""Normalises a dense table's rows and weights, for the fits that read the table only once."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from numpyro_watson.geometry import unit_rows


class Table(NamedTuple):
    """Unit rows and normalised weights, which are finite even if the input was not."""

    x: Array  # (n, p) unit rows; a row that was zero or not finite is replaced by a constant one
    weight: Array  # (n,), summing to one
    total_weight: Array
    valid: Array  # false if traced input has a fault for which concrete input would raise an error


def prepare(x: Array, weight: Array | None) -> Table:
    """Scale the rows to unit length and the weights to sum to one.

    Traced input cannot raise an error, so a bad table gets equal weights and a false `valid`.
    """
    x, good = unit_rows(x)
    weight = jnp.ones(len(x), x.dtype) if weight is None else weight
    total = jnp.sum(weight)
    valid = jnp.all(is_usable(good, weight)) & (total > 0) & (total < jnp.inf)
    weight = jnp.where(good, weight, 0)
    return Table(x, jnp.where(valid, weight / jnp.where(valid, total, 1), 1 / len(x)), total, valid)


def is_usable(has_direction: Array, weight: Array) -> Array:
    """Return which rows would pass the input checks, which cannot be run on traced values.

    A row passes if its weight is zero, or if its weight is positive and it has a direction, that
    is, it is finite and not zero.
    """
    return (weight == 0) | (has_direction & (weight > 0))
