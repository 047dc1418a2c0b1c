"""A table as the samplers' programs take it, and a mixture's log-density at its rows."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from numpyro_watson.em.assignment import draw_labels, one_hot
from numpyro_watson.families.components import Parameters
from numpyro_watson.families.family import Family
from numpyro_watson.linalg.scatter import host_spectrum
from numpyro_watson.runtime.programs import Work, capacity, compiled, padded
from numpyro_watson.tables.dense import DenseSource
from numpyro_watson.tables.rows import Rows, dense_rows
from numpyro_watson.tables.sparse import SparseSource
from numpyro_watson.tracing import for_platform, is_traced

UnitSource = DenseSource | SparseSource  # whose rows have unit length, and no weight of zero

# Draws are scored in batches, each by one matrix product, and Python notices Ctrl-C between them.
_DENSITIES_IN_BATCH = 2**21
_MAX_DRAWS_IN_BATCH = 250


class Table(NamedTuple):
    """Unit rows with weights, which stand for a table in a program that serves other tables too."""

    rows: Rows
    weight: Any  # (n,): zero in the padding

    @classmethod
    def of(cls, source: UnitSource, is_padded: bool = True) -> "Table":
        """Concrete rows are padded with rows of weight zero, up to the table's capacity."""
        weight = np.ones(source.shape[0]) if source.weight is None else source.weight
        if isinstance(source, SparseSource):
            rows = source.in_one_block()
            return cls(rows, padded(weight.astype(source.dtype), len(rows.present)))
        x = source.x
        index = np.arange(capacity(*x.shape) if is_padded and not is_traced(x) else len(x))
        columns: Any = x.T if is_traced(x) else np.ascontiguousarray(x[index % len(x)].T)
        return cls(
            dense_rows(columns, source.num_parts), padded(weight.astype(x.dtype), len(index))
        )

    @classmethod
    def by_scatter(cls, source: UnitSource) -> "Table":
        """The p weighted rows with the same scatter matrix: its eigenvectors."""
        values, vectors = host_spectrum(source.x, source.num_parts, source.weight)
        count = source.shape[0] if source.weight is None else np.sum(source.weight, dtype=float)
        weight = values * count / values.sum()
        columns: Any = np.ascontiguousarray(vectors.T, source.dtype)
        return cls(dense_rows(columns, source.num_parts), weight.astype(source.dtype))

    def log_likelihood(self, family: Family, law: Parameters) -> Array:
        return jnp.sum(self.weight * mixture_log_density(family, law, self.rows), axis=-1)


def is_worth_a_scatter(source: UnitSource) -> bool:
    """Whether the whole table's scatter matrix can be formed on the host, and is the smaller."""
    is_at_hand = isinstance(source, DenseSource) and not is_traced(source.x)
    return is_at_hand and source.shape[0] > source.shape[1]


@jax.jit
@for_platform
def mixture_log_density(family: Family, laws: Parameters, rows: Rows) -> Array:
    """The log-density (..., n) of unit rows, under one mixture or a batch of them."""
    return jax.nn.logsumexp(log_joints(family, laws, rows), axis=-2) - family.offset


def log_joints(family: Family, laws: Parameters, rows: Rows) -> Array:
    """log(weight × density) (..., K, n), plus the family's offset."""
    shape, laws = laws.weights.shape, family.held(laws)
    dtype = jnp.result_type(rows.dtype, laws.loc)
    every = jax.tree.map(lambda leaf: lax.collapse(leaf.astype(dtype), 0, len(shape)), laws)
    every = every._replace(weights=jnp.maximum(every.weights, jnp.finfo(dtype).tiny))
    return family.log_joint(family.mixture(every), rows).reshape(*shape, -1)


def for_each_draw(
    function: Callable[..., Array], family: Family, source: UnitSource, laws: Parameters, *more: Any
) -> np.ndarray:
    """One of the three functions below, at concrete rows. `more` has an entry for each law."""
    table, (num_draws, size) = jax.device_put(Table.of(source)), laws.weights.shape
    widest = max(len(table.weight), family.dim) * laws.kappa[0].size
    step = int(np.clip(_DENSITIES_IN_BATCH // widest, 1, _MAX_DRAWS_IN_BATCH))
    work = Work(len(table.weight), source.row_cost, size, is_repeated=True)
    program, parts = compiled(function, work), []
    for start in range(0, num_draws, step):
        index = np.arange(start, start + step).clip(max=num_draws - 1)
        batch = jax.tree.map(lambda leaf, index=index: leaf[index], (laws, *more))
        parts.append(np.asarray(program(family, table, *batch)))
    return np.concatenate(parts)[:num_draws]


def log_densities(family: Family, table: Table, laws: Parameters) -> Array:
    """(draws, n), with the padding."""
    return mixture_log_density(family, laws, table.rows)


def log_likelihoods(family: Family, table: Table, laws: Parameters) -> Array:
    return table.log_likelihood(family, laws)


def holds_rows(family: Family, table: Table, laws: Parameters, seeds: Array) -> Array:
    """Draw the rows' labels under each law, and flag the components (draws, K) that get any.

    A row of weight w has one label, and each component gets another of its copies with the chance
    1 − (1 − responsibility)^(w − 1).
    """

    def one(logits: Array, seed: Array) -> Array:
        shares, shape = jax.nn.softmax(logits, axis=0), (len(logits) + 1, len(table.weight))
        levels = jax.random.uniform(jax.random.key(seed), shape, shares.dtype)
        is_first = one_hot(draw_labels(levels[0], shares), shares) > 0
        is_other = levels[1:] > (1 - shares) ** jnp.maximum(table.weight - 1, 0)
        return jnp.any((is_first | is_other) & (table.weight > 0), axis=1)

    return jax.vmap(one)(log_joints(family, laws, table.rows), seeds)
