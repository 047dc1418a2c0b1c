"""Which component each row of a table belongs to. The functions of rows are for a source's map."""

import jax
import jax.numpy as jnp
from jax import Array

from numpyro_watson.fit.data.rows import Rows
from numpyro_watson.fit.data.sources import Source, TableLike, open_table
from numpyro_watson.fit.e_step import log_joint_density
from numpyro_watson.fit.inputs import spoil_unless
from numpyro_watson.fit.model import Components, Model


def open_for(x: TableLike, loc: Array) -> Source:
    """Check new rows against a fit's axes."""
    if loc.ndim != 2:
        raise ValueError("this is a batch of fits; call the method under jax.vmap")
    return open_table(x, dim=loc.shape[1])


def responsibilities(rows: Rows, good: Array, components: Components) -> Array:
    """Probabilities (n, K), or NaN for a row that is not `good`."""
    logits = _logits(rows, Model(components.loc.shape[1]), components)
    return spoil_unless(good[:, None], jax.nn.softmax(logits, axis=0).T)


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
