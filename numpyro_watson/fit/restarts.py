"""The search for a good optimum: many short runs, of which the best few are finished."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from numpyro_watson.fit.blocks import Blocks
from numpyro_watson.fit.e_step import empty_shares
from numpyro_watson.fit.em import Run, run_em
from numpyro_watson.fit.model import Limits, Model

# Each heat takes this share of the starts up to this many iterations, on a sample of the rows.
_HEATS = ((1.0, 10), (0.25, 50))
_NUM_FINALISTS = 2
_MIN_SAMPLE_ROWS = 2000
_MIN_ROWS_PER_COMPONENT = 200


class _Race(NamedTuple):
    runs: Run  # stacked along a first dimension
    ran: Array  # which took part in the current round
    shares: Array | None


def best_run(
    key: Array, model: Model, blocks: Blocks, runs: Run, limits: Limits, girdles_allowed: Array
) -> Run:
    """Race stacked `runs` and finish the best. A flawed run never beats a sound one.

    Heats and the final share one compiled EM loop, and differ only in its arguments.
    """
    num_runs, num_components = runs.components.weights.shape
    heats = _HEATS if num_runs > _NUM_FINALISTS else ()
    finalists = min(num_runs, _NUM_FINALISTS)
    entrants = jnp.array(
        [*(max(round(share * num_runs), finalists) for share, _ in heats), finalists]
    )
    # Half of the iterations are kept for the whole table.
    ends = jnp.array(
        [*(jnp.minimum(end, limits.max_iter // 2) for _, end in heats), limits.max_iter]
    )
    sample = _sample_blocks(model, blocks, jnp.sum(runs.components.weights[0] > 0))

    def run_round(stage: Array, race: _Race) -> _Race:
        final = stage == len(heats)
        order = _ranking(race.runs, jnp.ones(num_runs, bool))
        stage_blocks = blocks._replace(used=jnp.where(final, blocks.used, sample))
        stage_limits = limits._replace(max_iter=ends[stage])

        def has_entrant(race: _Race) -> Array:
            place = jnp.sum(race.ran)
            # If every finalist ends flawed, the sounder runs behind them get their turn.
            least_flaw = jnp.min(race.runs.flaw, where=race.ran, initial=2)
            reserve = final & jnp.any(~race.ran & (race.runs.flaw < least_flaw))
            return (place < entrants[stage]) | reserve

        def run_next(race: _Race) -> _Race:
            place = jnp.sum(race.ran)
            index = order[place]
            run = jax.tree.map(lambda leaf: leaf[index], race.runs)
            # Finalists that began as caps only may now turn to girdles. Reserves stay as they are.
            freed = final & (place < finalists) & girdles_allowed
            run = run._replace(girdles_allowed=run.girdles_allowed | freed)
            run_key = jax.random.fold_in(key, stage * num_runs + index)
            run, shares = run_em(
                run_key, model, stage_blocks, run, stage_limits, race.shares, final=final
            )
            updated = jax.tree.map(lambda old, new: old.at[index].set(new), race.runs, run)
            return _Race(updated, race.ran.at[index].set(True), shares)

        return lax.while_loop(has_entrant, run_next, race._replace(ran=jnp.zeros_like(race.ran)))

    race = _Race(runs, jnp.zeros(num_runs, bool), empty_shares(blocks, num_components))
    race = lax.fori_loop(0, len(heats) + 1, run_round, race)
    winner = _ranking(race.runs, race.ran)[0]
    return jax.tree.map(lambda leaf: leaf[winner], race.runs)


def _ranking(runs: Run, entered: Array) -> Array:
    return jnp.lexsort((-runs.score, runs.flaw, ~entered))


def _sample_blocks(model: Model, blocks: Blocks, num_components: Array) -> Array:
    """How many blocks give a heat enough rows, counting unequal weights as fewer rows."""
    per_component = max(_MIN_ROWS_PER_COMPONENT, 2 * model.dim)
    wanted = jnp.maximum(_MIN_SAMPLE_ROWS, per_component * num_components)
    effective_rows = 1 / jnp.sum(blocks.weight**2)
    share = jnp.minimum(wanted / effective_rows, 1)
    return jnp.maximum(jnp.round(share * len(blocks.x)), 1).astype(jnp.int32)
