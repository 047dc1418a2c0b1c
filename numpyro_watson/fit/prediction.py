"""What a fit says of each row of a table. The functions of rows are for a source's map."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from numpyro_watson.families.bingham import density as bingham_density
from numpyro_watson.families.bingham.density import BinghamParameters, Binghams
from numpyro_watson.families.family import Mixture
from numpyro_watson.families.watson import density as watson_density
from numpyro_watson.families.watson.complex import ComplexWatsonFamily
from numpyro_watson.fit.laws import AnyParameters
from numpyro_watson.geometry import as_real, rank_of
from numpyro_watson.inputs.arrays import AnyArray
from numpyro_watson.inputs.checks import spoil_unless
from numpyro_watson.inputs.memory import place_of, require_memory
from numpyro_watson.inputs.tables import check_table_shape
from numpyro_watson.special.kummer import log_ring_area
from numpyro_watson.tables.rows import Rows
from numpyro_watson.tables.sources import Source, TableLike, open_complex_table, open_table


def open_for(
    x: TableLike, loc: AnyArray, sample_weight: Any = None, needs_rows: bool = False
) -> Source:
    """Check new rows against a fit's axes."""
    if loc.ndim != 2:
        raise ValueError("this is a batch of fits; make this call under jax.vmap")
    source = (open_table if rank_of(loc) == 1 else open_complex_table)(
        x, sample_weight, dim=loc.shape[1]
    )
    if needs_rows:
        check_table_shape("x", source.shape, None)
    return source


def map_for_each(source: Source, size: int, function: Callable[..., Array], argument: Any) -> Array:
    """A source's map, for a result that has `size` values a row and so may not fit in memory."""
    request, advice = (
        f"a result for {source.shape[0]} rows and {size} components",
        "pass fewer rows",
    )
    require_memory(request, source.shape[0] * size, source.dtype, advice, place_of(source))
    return source.map(function, argument)


def responsibilities(rows: Rows, good: Array, parameters: AnyParameters) -> Array:
    """Probabilities (n, K), or NaN for a row that is not `good`."""
    return spoil_unless(good[:, None], jax.nn.softmax(_logits(rows, parameters), axis=0).T)


def log_prob(rows: Rows, good: Array, parameters: AnyParameters) -> Array:
    """The mixture's log-density (n,), or NaN."""
    log_total = jax.nn.logsumexp(_logits(rows, parameters), axis=0)
    rank = rank_of(parameters.loc)
    return spoil_unless(good, log_total - log_ring_area(rank * parameters.loc.shape[1], rank))


def angles(rows: Rows, good: Array, loc: Array) -> Array:
    """Radians (n, K) from each row to each axis, or NaN."""
    t, s = rows.squared_cos_sin(loc.astype(jnp.result_type(rows[0], loc)))
    return spoil_unless(good[:, None], jnp.arctan2(jnp.sqrt(s), jnp.sqrt(t)).T)


def labels(rows: Rows, good: Array, parameters: AnyParameters) -> Array:
    """The most probable components (n,), or −1."""
    return _highest(_logits(rows, parameters), good)


def labels_with_background(rows: Rows, good: Array, parameters: AnyParameters) -> Array:
    """The same, where the last component is the background, whose label is −1."""
    found = labels(rows, good, parameters)
    return jnp.where(found == len(parameters.weights) - 1, -1, found)


def nearest_axes(rows: Rows, good: Array, loc: Array) -> Array:
    """The axes (n,) with the largest (μ·x)², or −1."""
    return _highest(rows.cos(loc.astype(jnp.result_type(rows[0], loc))) ** 2, good)


def _highest(values: Array, good: Array) -> Array:
    return jnp.where(good & ~jnp.any(jnp.isnan(values), axis=0), jnp.argmax(values, axis=0), -1)


def _logits(rows: Rows, parameters: AnyParameters) -> Array:
    if is_complex := rank_of(parameters.loc) == 2:
        parameters = parameters._replace(loc=as_real(parameters.loc))
    dtype = jnp.result_type(rows[0], parameters.loc)
    law: Any = jax.tree.map(lambda leaf: leaf.astype(dtype), parameters)
    if is_complex:
        family = ComplexWatsonFamily(law.loc.shape[1])
        return family.log_joint(Mixture(law.weights, family.components(law)), rows)
    if isinstance(law, BinghamParameters):
        mixture = Mixture(law.weights, Binghams.of(law.kappa, law.axes))
        return bingham_density.log_joint(mixture, rows)
    return watson_density.log_joint(law.loc.shape[1], watson_density.as_mixture(law), rows)
