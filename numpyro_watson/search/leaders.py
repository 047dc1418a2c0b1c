"""The few best runs of a search, and how runs are ranked: by their flaw first, then by merit."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from numpyro_watson.em.loop import Run, Solution, is_degenerate
from numpyro_watson.em.model import Model
from numpyro_watson.runtime.host import namespace

# A run never beats one with a lesser flaw. A spurious one has a component of too few rows to trust.
FLAWLESS, SPURIOUS, DEGENERATE, ABSENT = map(np.int32, range(4))
_NUM_LEADERS = 4
_SAME_MERIT = 1e-3  # trials as close as this are taken to have found the same optimum


class Entry(NamedTuple):
    """A finished run. The leaders are several, stacked along a first dimension in no order."""

    solution: Solution
    flaw: Array
    merit: Array  # the score, less what it may owe to chance
    is_final: Array


def no_leaders(run: Run) -> Entry:
    """Empty places, of the shapes that `run` will fill."""
    empty: Any = run.solution, ABSENT, run.solution.score, np.False_
    return jax.tree.map(lambda leaf: lax.broadcast(leaf, [_NUM_LEADERS]), Entry(*empty))


def entry_for(model: Model, run: Run) -> Entry:
    solution = run.solution
    is_spurious, penalty = model.family.overfit(solution.mixture, solution.rows)
    is_spurious = jnp.any(is_spurious & model.is_component(len(is_spurious)))
    flaw = jnp.where(is_degenerate(model, solution.mixture), DEGENERATE, is_spurious * SPURIOUS)
    flaw = jnp.where(is_scored(solution), flaw, ABSENT)
    merit = solution.score - penalty / jnp.maximum(jnp.sum(solution.rows), 1)
    return Entry(solution, flaw, merit, run.is_final)


def is_scored(solution: Solution) -> Array:
    """False for seeds, and where traced input was bad."""
    return (abs(solution.score) < np.inf) & (solution.num_iter >= 0)


def admit(model: Model, leaders: Entry, new: Entry) -> tuple[Entry, Array]:
    """The leaders after `new` has challenged its like, or else the worst; and if it is progress."""
    margin = _SAME_MERIT * model.family.score_unit
    same_flaw, lead = leaders.flaw == new.flaw, new.merit - leaders.merit
    is_alike = same_flaw & (jnp.abs(lead) < margin) & ~new.is_final
    worst = best_place(-leaders.flaw, -leaders.merit)
    place = jnp.where(jnp.any(is_alike), jnp.argmax(is_alike), worst)
    has_lesser_flaw = new.flaw < leaders.flaw
    wins = (has_lesser_flaw | (same_flaw & (lead > 0))) & (jnp.arange(_NUM_LEADERS) == place)
    wins = lax.optimization_barrier(wins)  # or XLA compiles the ranking again for every field

    def put(stack: Array, leaf: Array) -> Array:
        return jnp.where(wins.reshape(-1, *[1] * leaf.ndim), leaf, stack)

    is_progress = jnp.all(has_lesser_flaw | (same_flaw & (lead > margin)))
    return jax.tree.map(put, leaders, new), is_progress


def best_of(leaders: Entry, among: Array) -> tuple[Entry, Array]:
    """The best of the leaders marked in `among`, whose flaw is ABSENT if none is, and its place."""
    xp = namespace(leaders)
    flaw = xp.where(among, leaders.flaw, ABSENT)
    place = best_place(flaw, leaders.merit)
    return jax.tree.map(lambda leaf: leaf[place], leaders._replace(flaw=flaw)), place


def best_place(flaw: Array, merit: Array) -> Array:
    """That of the highest merit, among those with the least flaw."""
    xp = namespace(flaw, merit)
    lowest = xp.finfo(merit.dtype).min
    # Unsigned, so that indexing need not allow for a negative place.
    return xp.argmax(xp.where(flaw == flaw.min(), xp.fmax(merit, lowest), -np.inf)).astype("uint32")
