"""A table as the samplers' programs take it, and a mixture's log-density at its rows."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from numpyro_watson.families.components import Parameters
from numpyro_watson.families.family import Family
from numpyro_watson.linalg.scatter import host_spectrum
from numpyro_watson.runtime.programs import Work, capacity, compiled
from numpyro_watson.tables.dense import DenseSource
from numpyro_watson.tables.rows import Rows, dense_rows
from numpyro_watson.tables.sparse import SparseSource
from numpyro_watson.tracing import for_platform, is_traced

UnitSource = DenseSource | SparseSource  # whose rows have unit length, and no weights

# Draws are scored in batches, each by one matrix product, and Python notices Ctrl-C between them.
_DENSITIES_IN_BATCH = 2**21
_MAX_DRAWS_IN_BATCH = 250


class Table(NamedTuple):
    """Unit rows with weights, which stand for a table in a program that serves other tables too."""

    rows: Rows
    weight: Any  # (n,): zero in the padding

    @classmethod
    def of(cls, source: UnitSource) -> "Table":
        """Concrete rows are padded with rows of weight zero, up to the table's capacity."""
        if isinstance(source, SparseSource):
            rows = source.in_one_block()
            return cls(rows, rows.present.astype(source.dtype))
        x = source.x
        index = np.arange(len(x) if is_traced(x) else capacity(*x.shape))
        columns: Any = x.T if is_traced(x) else np.ascontiguousarray(x[index % len(x)].T)
        return cls(dense_rows(columns, source.num_parts), (index < len(x)).astype(x.dtype))

    @classmethod
    def by_scatter(cls, source: UnitSource) -> "Table":
        """The p weighted rows with the same scatter matrix: its eigenvectors."""
        values, vectors = host_spectrum(source.x, source.num_parts)
        weight = values * source.shape[0] / values.sum()
        columns: Any = np.ascontiguousarray(vectors.T, source.dtype)
        return cls(dense_rows(columns, source.num_parts), weight.astype(source.dtype))

    def log_likelihood(self, family: Family, law: Parameters) -> Array:
        return jnp.sum(self.weight * mixture_log_density(family, law, self.rows))


def is_worth_a_scatter(source: UnitSource) -> bool:
    """Whether the whole table's scatter matrix can be formed on the host, and is the smaller."""
    is_at_hand = isinstance(source, DenseSource) and not is_traced(source.x)
    return is_at_hand and source.shape[0] > source.shape[1]


@jax.jit
@for_platform
def mixture_log_density(family: Family, laws: Parameters, rows: Rows) -> Array:
    """The log-density (..., n) of unit rows, under one mixture or a batch of them."""
    shape, laws = laws.weights.shape, family.held(laws)
    dtype = jnp.result_type(rows.dtype, laws.loc)
    every = jax.tree.map(lambda leaf: lax.collapse(leaf.astype(dtype), 0, len(shape)), laws)
    every = every._replace(weights=jnp.maximum(every.weights, jnp.finfo(dtype).tiny))
    logits = family.log_joint(family.mixture(every), rows)
    return jax.nn.logsumexp(logits.reshape(*shape, -1), axis=-2) - family.offset


def log_densities(
    family: Family, laws: Parameters, source: UnitSource, is_total: bool = False
) -> np.ndarray:
    """Of concrete rows under each of the `laws`: (draws, n), or (draws,) if `is_total`."""
    table, (num_draws, size) = jax.device_put(Table.of(source)), laws.weights.shape
    widest = max(len(table.weight), family.dim) * laws.kappa[0].size
    step = int(np.clip(_DENSITIES_IN_BATCH // widest, 1, _MAX_DRAWS_IN_BATCH))
    work = Work(len(table.weight), source.row_cost, size, is_repeated=True)
    program, parts = compiled(_log_densities, work, 3), []
    for start in range(0, num_draws, step):
        index = np.arange(start, start + step).clip(max=num_draws - 1)
        batch = jax.tree.map(lambda leaf, index=index: leaf[index], laws)
        parts.append(np.asarray(program(family, batch, table, is_total)))
    found = np.concatenate(parts)[:num_draws]
    return found if is_total else found[:, : source.shape[0]]


def _log_densities(family: Family, laws: Parameters, table: Table, is_total: bool) -> Array:
    each = mixture_log_density(family, laws, table.rows)
    return jnp.sum(table.weight * each, axis=-1) if is_total else each
