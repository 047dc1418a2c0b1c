"""What a fit says of each row of a table. The functions of rows are for a source's map."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from numpyro_watson.em.e_step import log_joint_density
from numpyro_watson.em.model import Components, Model
from numpyro_watson.inputs.arrays import AnyArray
from numpyro_watson.inputs.checks import spoil_unless
from numpyro_watson.inputs.memory import require_memory
from numpyro_watson.inputs.tables import check_table_shape
from numpyro_watson.special.kummer import log_ring_area
from numpyro_watson.tables.rows import Rows
from numpyro_watson.tables.sources import Source, TableLike, open_table


def open_for(
    x: TableLike, loc: AnyArray, sample_weight: Any = None, needs_rows: bool = False
) -> Source:
    """Check new rows against a fit's axes."""
    if loc.ndim != 2:
        raise ValueError("this is a batch of fits; make this call under jax.vmap")
    source = open_table(x, sample_weight, dim=loc.shape[1])
    if needs_rows:
        check_table_shape("x", source.shape, None)
    return source


def map_for_each(source: Source, size: int, function: Callable[..., Array], argument: Any) -> Array:
    """A source's map, for a result that has `size` values a row and so may not fit in memory."""
    request, advice = (
        f"a result for {source.shape[0]} rows and {size} components",
        "pass fewer rows",
    )
    require_memory(request, source.shape[0] * size, source.dtype, advice)
    return source.map(function, argument)


def responsibilities(rows: Rows, good: Array, components: Components) -> Array:
    """Probabilities (n, K), or NaN for a row that is not `good`."""
    logits = _logits(rows, Model(components.loc.shape[1]), components)
    return spoil_unless(good[:, None], jax.nn.softmax(logits, axis=0).T)


def log_prob(rows: Rows, good: Array, components: Components) -> Array:
    """The mixture's log-density (n,), or NaN."""
    dim = components.loc.shape[1]
    logits = _logits(rows, Model(dim), components)
    return spoil_unless(good, jax.nn.logsumexp(logits, axis=0) - log_ring_area(dim))


def angles(rows: Rows, good: Array, loc: Array) -> Array:
    """Radians (n, K) from each row to each axis, or NaN."""
    t, s = rows.squared_cos_sin(loc.astype(jnp.result_type(rows[0], loc)))
    return spoil_unless(good[:, None], jnp.arctan2(jnp.sqrt(s), jnp.sqrt(t)).T)


def labels(rows: Rows, good: Array, model: Model, components: Components) -> Array:
    """The most probable components (n,), or −1."""
    logits = _logits(rows, model, components)
    return jnp.where(good & ~jnp.any(jnp.isnan(logits), axis=0), jnp.argmax(logits, axis=0), -1)


def nearest_axes(source: Source, loc: Array) -> Array:
    """The axis (n,) with the largest (μ·x)² for each row, or −1."""
    ones = jnp.ones(len(loc), loc.dtype)
    return source.map(labels, Model(loc.shape[1], diametrical=True), Components(ones, loc, ones))


def _logits(rows: Rows, model: Model, components: Components) -> Array:
    dtype = jnp.result_type(rows[0], components.loc)
    return log_joint_density(model, Components(*(leaf.astype(dtype) for leaf in components)))(rows)
