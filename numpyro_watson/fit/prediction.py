"""What a fit says of each row of a table.

The functions of rows are for a source's map, and take axes that are held as the rows are.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from numpyro_watson.families.components import Parameters
from numpyro_watson.families.family import Family
from numpyro_watson.geometry import as_real, num_parts_of
from numpyro_watson.inputs.arrays import AnyArray
from numpyro_watson.inputs.checks import spoil_unless
from numpyro_watson.inputs.memory import place_of, require_memory
from numpyro_watson.inputs.tables import check_table_shape, is_usable_prior
from numpyro_watson.runtime.host import to_host
from numpyro_watson.tables.rows import Rows
from numpyro_watson.tables.sources import Source, TableLike, open_table


def open_for(
    x: TableLike, loc: AnyArray, sample_weight: Any = None, needs_rows: bool = False
) -> Source:
    """Check new rows against a fit's axes."""
    if loc.ndim != 2:
        raise ValueError("this is a batch of fits; make this call under jax.vmap")
    source = open_table(x, sample_weight, dim=loc.shape[1], num_parts=num_parts_of(loc))
    if needs_rows:
        check_table_shape("x", source.shape, None)
    return source


def map_for_each(
    source: Source, size: int, function: Callable[..., Array], *arguments: Any
) -> Array:
    """A source's map, for a result that has `size` values a row and so may not fit in memory."""
    request = f"a result for {source.shape[0]} rows and {size} components"
    numbers = source.shape[0] * size
    require_memory(request, numbers, source.dtype, "pass fewer rows", place_of(source))
    return source.map(function, *arguments)


def to_axes(source: Source, function: Callable[..., Array], loc: AnyArray) -> Array:
    """`angles`, `nearest_axes` or `farthest_axes`, for axes (K, p) as results give them."""
    held = loc if source.num_parts == 1 else as_real(to_host(loc))
    return map_for_each(source, len(loc) if function is angles else 1, function, held)


def responsibilities(rows: Rows, good: Array, family: Family, parameters: Parameters) -> Array:
    """Probabilities (n, K), or NaN for a row that is not `good`."""
    return spoil_unless(good[:, None], jax.nn.softmax(_logits(rows, family, parameters), axis=0).T)


def log_prob(rows: Rows, good: Array, family: Family, parameters: Parameters) -> Array:
    """The mixture's log-density (n,), or NaN."""
    log_total = jax.nn.logsumexp(_logits(rows, family, parameters), axis=0)
    return spoil_unless(good, log_total - family.offset)


def log_joint(rows: Rows, good: Array, family: Family, parameters: Parameters) -> Array:
    """log(weight × density) (n, K), or NaN with a gradient of zero, since a gap may be bad."""
    return jnp.where(good[:, None], _logits(rows, family, parameters).T - family.offset, jnp.nan)


@partial(jax.jit, static_argnums=2)
def under_prior(log_joints: Array, prior: Array, background: bool) -> tuple[Array, Array]:
    """Responsibilities (n, K) and labels (n,) from `log_joint` and a `label_prior`."""
    logits = spoil_unless(is_usable_prior(prior)[:, None], log_joints) + jnp.log(prior)
    shares = jax.nn.softmax(logits, axis=1)
    found = _highest(shares.T, jnp.bool(True))
    return shares, jnp.where(background & (found == prior.shape[1] - 1), -1, found)


def squared_cosines(rows: Rows, good: Array, loc: Array) -> Array:
    """(μ·x)² (n, K) for axes that may be complex, or NaN."""
    held = loc if num_parts_of(loc) == 1 else as_real(loc)
    held = held.astype(jnp.result_type(rows.dtype, held))
    return spoil_unless(good[:, None], rows.squared_cos(held).T)


def angles(rows: Rows, good: Array, loc: Array) -> Array:
    """Radians (n, K) from each row to each axis, or NaN."""
    t, s = rows.squared_cos_sin(loc.astype(jnp.result_type(rows.dtype, loc)))
    return spoil_unless(good[:, None], jnp.arctan2(jnp.sqrt(s), jnp.sqrt(t)).T)


def labels(rows: Rows, good: Array, family: Family, parameters: Parameters) -> Array:
    """The most probable components (n,), or −1."""
    return _highest(_logits(rows, family, parameters), good)


def labels_with_background(
    rows: Rows, good: Array, family: Family, parameters: Parameters
) -> Array:
    """The same, where the last component is the background, whose label is −1."""
    found = labels(rows, good, family, parameters)
    return jnp.where(found == len(parameters.weights) - 1, -1, found)


def nearest_axes(rows: Rows, good: Array, loc: Array) -> Array:
    """The axes (n,) with the largest (μ·x)², or −1."""
    return _highest(squared_cosines(rows, good, loc).T, good)


def farthest_axes(rows: Rows, good: Array, loc: Array) -> Array:
    """The axes (n,) with the smallest (μ·x)², or −1."""
    return _highest(-squared_cosines(rows, good, loc).T, good)


def _highest(values: Array, good: Array) -> Array:
    return jnp.where(good & ~jnp.any(jnp.isnan(values), axis=0), jnp.argmax(values, axis=0), -1)


def _logits(rows: Rows, family: Family, parameters: Parameters) -> Array:
    dtype = jnp.result_type(rows.dtype, parameters.loc)
    law = jax.tree.map(lambda leaf: leaf.astype(dtype), parameters)
    return family.log_joint(family.mixture(law), rows)
