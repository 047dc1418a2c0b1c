"""From a checked table and a start to fitted components, in the table's own coordinates."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from numpyro_watson.em.axes import general_position, spans_its_space
from numpyro_watson.em.loop import SEED_STEP
from numpyro_watson.em.model import (
    MAX_PACKED_DIM,
    Components,
    Limits,
    Model,
)
from numpyro_watson.geometry import canonical_sign, normalize, unit_rows
from numpyro_watson.inputs.arrays import AnyArray
from numpyro_watson.inputs.memory import require_memory
from numpyro_watson.linalg.scatter import row_space
from numpyro_watson.search.progress import FitInterrupted, run_search
from numpyro_watson.search.stages import (
    VOID,
    Outcome,
    Rules,
    Search,
    Seeding,
    best_so_far,
    new_search,
)
from numpyro_watson.tables.blocks import Block, Totals
from numpyro_watson.tables.chunks import Stream
from numpyro_watson.tables.dense import DenseSource
from numpyro_watson.tables.sample import sample_size
from numpyro_watson.tables.shards import on_this_host
from numpyro_watson.tables.sources import AnyBlocks, Source
from numpyro_watson.tables.sparse import SparseSource

Start = Seeding | Components | AnyArray | None  # labels, or None for one component with all rows
Fit = TypeVar("Fit")

# For pacing, in multiplications: a sparse entry, and the other work on a row or an axis's entry.
_GATHER_COST, _OTHER_COST = 10, 30
_COPIES_OF_AXES = 16  # at the least, in the search's state and in the M-step


class Fitted(NamedTuple):
    outcome: Outcome
    totals: Totals  # if not `valid`, the outcome means nothing


class Engine:
    """A table made ready once, for fits with up to `size` components."""

    def __init__(self, source: Source, model: Model, start: Start, size: int) -> None:
        self._basis = None
        if isinstance(source, DenseSource):
            source, start, self._basis = _in_fewer_coordinates(source, start)
        num_rows, width = source.shape
        request = f"a fit of {size} components to x, with its {width} columns,"
        numbers = size * (size + _COPIES_OF_AXES * width)
        require_memory(request, numbers, source.dtype, "use fewer of either")
        packed = width <= MAX_PACKED_DIM and not (
            model.diametrical or isinstance(source, SparseSource)
        )
        self._model = dataclasses.replace(model, packed=packed)
        self._seeding = start if isinstance(start, Seeding) else None
        self._given = start if isinstance(start, Components) else None
        labels = None if isinstance(start, Seeding | Components) else start
        num_sampled = (
            sample_size(num_rows, model.dim, size, model.seeks_girdles) if self._seeding else 0
        )
        self._blocks = source.blocks(num_sampled, labels)
        self._final_cost = num_rows / (num_sampled or num_rows)
        entries = (
            source.x.nnz * _GATHER_COST / num_rows if isinstance(source, SparseSource) else width
        )
        by_rows = (num_sampled or num_rows) * (entries + _OTHER_COST)
        self._pass_size = size * (by_rows + _OTHER_COST * width)

    def fit(
        self,
        key: Array,
        active: AnyArray,
        limits: Limits,
        present: Callable[[Fitted], Fit],
        progress_bar: bool = False,
    ) -> Fit:
        """Fit the `active` (K,) components. `present` makes the result, also after Ctrl-C."""
        rules, search = self._blocks.run(
            _begin, self._model, key, active, limits, self._seeding, self._given
        )
        search, interrupted = run_search(
            self._blocks, rules, search, self._pass_size, self._final_cost, progress_bar
        )
        fitted = on_this_host(_finish(search, self._blocks.totals, self._basis))
        if interrupted:
            raise FitInterrupted(present(fitted) if fitted.totals.valid else None)
        return present(fitted)


def _begin(
    blocks: AnyBlocks,
    model: Model,
    key: Array,
    active: Array,
    limits: Limits,
    seeding: Seeding | None,
    given: Components | None,
) -> tuple[Rules, Search]:
    # What the host checks when it can see the values.
    valid = blocks.totals.valid & (jnp.sum(active) <= blocks.totals.rows)
    valid &= (limits.max_iter >= 0) & (limits.tol >= 0)
    valid &= (limits.min_weight >= 0) & (limits.min_weight < 1)
    if given is not None:
        weights = given.weights / jnp.abs(jnp.sum(given.weights))
        given = Components(weights, normalize(given.loc), given.kappa)
        finite = jnp.array([jnp.all(jnp.isfinite(leaf)) for leaf in given])
        valid &= jnp.all(finite) & jnp.all(given.weights >= 0)
    elif seeding is None and not isinstance(blocks, Stream):  # whose labels are never traced
        valid &= blocks.sum(num_unknown_labels, len(active)) == 0

    girdles_allowed = jnp.bool(model.kind != "bipolar")
    if model.kind == "auto" and model.seeks_girdles:
        girdles_allowed = spans_its_space(blocks)
    rules = Rules(key, limits, active, girdles_allowed, seeding)
    if given is not None:
        return rules, new_search(model, rules, given, 0, valid)
    weights = jnp.asarray(active, blocks.totals.weight.dtype)
    loc = general_position(len(active), blocks.layout.dim, weights.dtype)
    return rules, new_search(model, rules, Components(weights, loc, 0 * weights), SEED_STEP, valid)


def num_unknown_labels(block: Block, num_groups: Any) -> Array:
    """Among a block's rows of positive weight."""
    labels = 0 if block.labels is None else block.labels
    return jnp.sum((block.weight > 0) & ((labels < 0) | (labels >= num_groups)))


@jax.jit
def _finish(search: Search, totals: Totals, basis: Array | None) -> Fitted:
    best = best_so_far(search)
    loc = best.components.loc
    loc = loc if basis is None else jnp.matmul(loc, basis, precision="highest")
    components = best.components._replace(loc=canonical_sign(normalize(loc)))
    converged = best.converged & search.done & ~best.rough
    best = best._replace(components=components, converged=converged)
    return Fitted(best, totals._replace(valid=best.flaw < VOID))


def _in_fewer_coordinates(source: DenseSource, start: Start) -> tuple[Source, Start, Array | None]:
    """Move a wide table to the span of its rows and of any given axes, if that halves p."""
    num_rows, dim = source.shape
    given = start.loc if isinstance(start, Components) else source.x[:0]
    if 2 * (num_rows + len(given) + 1) > dim:
        return source, start, None
    x, loc, basis = _coordinates(source.x, given)
    start = start._replace(loc=loc) if isinstance(start, Components) else start
    return source._replace(x=x), start, basis


@jax.jit
def _coordinates(x: Array, loc: Array) -> tuple[Array, Array, Array]:
    x, good = unit_rows(x)
    coordinates, basis = row_space(jnp.concatenate([x, loc]))
    return jnp.where(good[:, None], coordinates[: len(x)], 0), coordinates[len(x) :], basis
