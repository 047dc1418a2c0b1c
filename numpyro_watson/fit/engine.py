"""From a prepared table and a start to fitted components, in the table's own coordinates."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from numpyro_watson.fit.axes import spans_its_space
from numpyro_watson.fit.blocks import MAX_PACKED_DIM, Blocks, deal, to_blocks
from numpyro_watson.fit.e_step import empty_shares
from numpyro_watson.fit.em import SEED_STEP, Run, new_run, run_em
from numpyro_watson.fit.inputs import Table
from numpyro_watson.fit.model import MAX_GIRDLE_SEARCH_DIM, Components, Limits, Model
from numpyro_watson.fit.restarts import best_run
from numpyro_watson.fit.scatter import row_space
from numpyro_watson.fit.seeds import draw_pool, draw_seeds
from numpyro_watson.geometry import canonical_sign, normalize


class Seeding(NamedTuple):
    """How random starts are made."""

    strategy: str
    num_restarts: int


def fit_components(
    key: Array,
    model: Model,
    table: Table,
    active: Array,
    start: Seeding | Components | Array,
    limits: Limits,
) -> tuple[Run, Array]:
    """Fit the `active` (K,) components from random seeds, given components or labels.

    Returns:
        The finished run, and whether the input was valid. If not, the run means nothing.
    """
    valid = table.valid & _is_valid(table, active, start, limits)
    limits = limits._replace(max_iter=jnp.where(valid, limits.max_iter, 0))
    with jax.default_matmul_precision("highest"):
        x, start, basis = _in_fewer_coordinates(table.x, start)
        packed = x.shape[1] <= MAX_PACKED_DIM and not model.diametrical
        blocks = to_blocks(x, table.weight, packed)
        girdles_allowed = jnp.bool(model.kind != "bipolar")
        if model.kind == "auto" and model.dim <= MAX_GIRDLE_SEARCH_DIM:
            girdles_allowed = spans_its_space(blocks)

        seed_key, key = jax.random.split(key)
        if isinstance(start, Seeding):
            runs = _seeded_runs(seed_key, model, x, table.weight, active, start, girdles_allowed)
            run = best_run(key, model, blocks, runs, limits, girdles_allowed)
        else:
            run = _run_from(key, model, blocks, active, start, limits, girdles_allowed)
        loc = run.components.loc if basis is None else run.components.loc @ basis
    components = run.components._replace(loc=canonical_sign(normalize(loc)))
    return run._replace(components=components), valid & jnp.isfinite(run.score)


def _is_valid(
    table: Table, active: Array, start: Seeding | Components | Array, limits: Limits
) -> Array:
    """What the host checks when it can see the values."""
    valid = jnp.sum(active) <= jnp.count_nonzero(table.weight)
    valid &= (limits.max_iter >= 0) & (limits.tol >= 0)
    valid &= (limits.min_weight >= 0) & (limits.min_weight < 1)
    if isinstance(start, Seeding):
        return valid
    if isinstance(start, Components):
        finite = jnp.array([jnp.all(jnp.isfinite(leaf)) for leaf in start])
        return valid & jnp.all(finite) & jnp.all(start.weights >= 0)
    return valid & jnp.all(((start >= 0) & (start < len(active))) | (table.weight == 0))


def _in_fewer_coordinates(
    x: Array, start: Seeding | Components | Array
) -> tuple[Array, Seeding | Components | Array, Array | None]:
    """Move a wide table to the span of its rows and of any given axes, if that halves p."""
    spanning = jnp.concatenate([x, start.loc]) if isinstance(start, Components) else x
    if 2 * (len(spanning) + 1) > x.shape[1]:
        return x, start, None
    coordinates, basis = row_space(spanning)
    if isinstance(start, Components):
        start = start._replace(loc=coordinates[len(x) :])
    return coordinates[: len(x)], start, basis


def _seeded_runs(
    key: Array,
    model: Model,
    x: Array,
    weight: Array,
    active: Array,
    seeding: Seeding,
    girdles_allowed: Array,
) -> Run:
    """Under "auto", every second run mixes caps with girdles, and the others have caps only."""
    pool_key, key = jax.random.split(key)
    pool = draw_pool(pool_key, x, weight, len(active))

    def seed(index: Array) -> Run:
        if model.kind == "auto":
            mixed = girdles_allowed & (index % 2 == 1) & (model.dim <= MAX_GIRDLE_SEARCH_DIM)
            share = 0.5 * mixed
        else:
            mixed, share = girdles_allowed, 1.0 * girdles_allowed
        run_key = jax.random.fold_in(key, index)
        seeds = draw_seeds(run_key, pool, model.dim, active, share, seeding.strategy)
        return new_run(seeds, SEED_STEP, mixed)

    return jax.vmap(seed)(jnp.arange(seeding.num_restarts))


def _run_from(
    key: Array,
    model: Model,
    blocks: Blocks,
    active: Array,
    start: Components | Array,
    limits: Limits,
    girdles_allowed: Array,
) -> Run:
    if isinstance(start, Components):
        run, labels = new_run(start, 0, girdles_allowed), None
    else:
        # Any axis in general position starts the power method, so this one need not use `key`.
        shape, dtype = (len(active), blocks.x.shape[1]), blocks.x.dtype
        loc = normalize(jax.random.normal(jax.random.key(0), shape, dtype))
        blank = Components(active.astype(dtype), loc, jnp.zeros(len(active), dtype))
        run, labels = new_run(blank, SEED_STEP, girdles_allowed), deal(start)
    shares = empty_shares(blocks, len(active))
    return run_em(key, model, blocks, run, limits, shares, final=jnp.bool(True), labels=labels)[0]
