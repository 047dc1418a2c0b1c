"""A dense table as unit rows and weights, for the fits that read it only once."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from numpyro_watson.geometry import unit_rows


class Table(NamedTuple):
    """Data made safe to compute with, whatever it held."""

    x: Array  # (n, p) unit rows; a bad row is replaced by a constant one
    weight: Array  # (n,), summing to one
    total_weight: Array
    valid: Array  # false where the checks on the host would have raised


def prepare(x: Array, weight: Array | None) -> Table:
    """Scale the rows and the weights."""
    x, good = unit_rows(x)
    weight = jnp.ones(len(x), x.dtype) if weight is None else weight
    total = jnp.sum(weight)
    valid = jnp.all(is_usable(good, weight)) & (total > 0) & (total < jnp.inf)
    weight = jnp.where(good, weight, 0)
    return Table(x, jnp.where(valid, weight / jnp.where(valid, total, 1), 1 / len(x)), total, valid)


def is_usable(has_direction: Array, weight: Array) -> Array:
    """Which traced rows the checks on the host would have passed."""
    return (weight == 0) | (has_direction & (weight > 0))
