"""Merges the rows of a table that repeat one axis, as those of a bootstrap sample do.

The first copy takes the weight of all, and the others get none, which changes no likelihood. Rows
are compared by their cosines to a few fixed directions, so that one sort finds the copies.
"""

from contextlib import nullcontext
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from numpyro_watson.inputs.checks import is_traced
from numpyro_watson.runtime.host import namespace, to_host
from numpyro_watson.tables.chunks import ChunkedSource
from numpyro_watson.tables.dense import DenseSource
from numpyro_watson.tables.rows import Rows
from numpyro_watson.tables.shards import ShardedSource
from numpyro_watson.tables.sources import Source

_NUM_DIRECTIONS = 4
_SAME = 1e-5  # an angle, which is above float32's rounding and below the tightest law's width
_MAX_ROWS = 2**20  # a longer table may not fit in memory, and no few copies can rule a component


def merge_repeats(source: Source, labels: Any, least: int) -> Source:
    """Merge the copies that have the same `labels`, if at least `least` rows are then left."""
    num_rows, dim = source.shape
    if num_rows > _MAX_ROWS or (isinstance(source, ShardedSource) and not _is_at_hand(source)):
        return source
    directions = np.random.default_rng(0).normal(size=(_NUM_DIRECTIONS, dim)).astype(source.dtype)
    takes_tracers = isinstance(source, DenseSource)
    with nullcontext() if takes_tracers else jax.ensure_compile_time_eval():
        keys = source.map(_cosines, directions)
    labels = labels if takes_tracers or not is_traced(labels) else None
    keys, given, labels = to_host((keys, source.weight, labels))
    xp = namespace(keys, given, labels)
    weight = xp.ones(num_rows, source.dtype) if given is None else given
    counted = weight > 0  # any other row keeps its weight, which may be a fault
    groups = xp.where(counted, 0 if labels is None else labels.astype(np.int32), -2)
    order = xp.lexsort((keys[:, 0], groups))
    keys, groups = keys[order], groups[order]
    is_copy = (abs(xp.diff(keys, axis=0)) < _SAME).all(axis=1) & (xp.diff(groups) == 0)
    is_first = xp.concatenate([np.ones(1, bool), ~(is_copy & counted[order][1:])])
    owner = xp.cumsum(is_first) - 1
    if xp is np:
        if is_first.all():
            return source
        totals = np.bincount(owner, weight[order]).astype(source.dtype)
    else:
        totals = jax.ops.segment_sum(weight[order], owner, num_rows, indices_are_sorted=True)
    merged: Any = xp.where(is_first, totals[owner], 0)[xp.argsort(order)]
    merged = xp.where(xp.count_nonzero(merged) >= least, merged, weight)
    if isinstance(source, ShardedSource):
        return ShardedSource.open(source.x, merged, None)._replace(num_parts=source.num_parts)
    if isinstance(source, ChunkedSource):
        return source._replace(weight=merged, num_counted=int(np.count_nonzero(merged)))
    return source._replace(weight=merged)


def _is_at_hand(source: ShardedSource) -> bool:
    return not is_traced(source.x, source.weight) and source.x.is_fully_addressable


def _cosines(rows: Rows, good: Array, directions: Array) -> Array:
    return jnp.where(good, jnp.sqrt(rows.squared_cos(directions)), -1).T
