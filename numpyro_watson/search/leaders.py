"""The ranking of finished runs of EM, and the leaders: the few best runs that a search keeps.

Runs are ranked first by their flaw, a grade of how untrustworthy the fit is, and then by their
merit, which is EM's score less a penalty for overfitting. A run is either a trial, which is short
and may read only a sample of the rows, or a final run on all the rows.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from numpyro_watson.em.loop import Run, Solution, is_degenerate
from numpyro_watson.em.model import Model
from numpyro_watson.runtime.host import namespace

# The flaws, from least to greatest. A run never beats one with a lesser flaw, whatever its merit. A
# spurious fit has a component with too few rows to trust. A degenerate fit has a component that has
# collapsed, with κ at its limit. ABSENT marks an empty entry, or a run that has no score.
FLAWLESS, SPURIOUS, DEGENERATE, ABSENT = map(np.int32, range(4))
_NUM_LEADERS = 4
_SAME_MERIT = 1e-3  # trials this close in merit are taken to have found the same optimum


class Entry(NamedTuple):
    """A finished run, with what is needed to rank it.

    The leaders are held as one `Entry` whose arrays have an extra first dimension, in no order.
    """

    solution: Solution
    flaw: Array
    merit: Array  # the score, less the gain that overfitting could give by chance
    is_final: Array


def no_leaders(run: Run) -> Entry:
    """Return leaders that are all empty, with arrays shaped to hold the solution of `run`."""
    empty: Any = run.solution, ABSENT, run.solution.score, np.False_
    return jax.tree.map(lambda leaf: lax.broadcast(leaf, [_NUM_LEADERS]), Entry(*empty))


def entry_for(model: Model, run: Run) -> Entry:
    """Work out the flaw and the merit of a finished run."""
    solution = run.solution
    is_spurious, penalty = model.family.overfit(solution.mixture, solution.rows)
    is_spurious = jnp.any(is_spurious & model.is_component(len(is_spurious)))
    flaw = jnp.where(is_degenerate(model, solution.mixture), DEGENERATE, is_spurious * SPURIOUS)
    flaw = jnp.where(is_scored(solution), flaw, ABSENT)
    merit = solution.score - penalty / jnp.maximum(jnp.sum(solution.rows), 1)
    return Entry(solution, flaw, merit, run.is_final)


def is_scored(solution: Solution) -> Array:
    """Return whether the solution is a fitted mixture with a finite score.

    It is not if its components are still starting guesses, or if bad input could not raise an error
    because the call was under ``jit`` or ``vmap``.
    """
    return (abs(solution.score) < np.inf) & (solution.num_iter >= 0)


def admit(model: Model, leaders: Entry, new: Entry) -> tuple[Entry, Array]:
    """Offer the finished run `new` to the leaders, where it replaces one leader if it ranks higher.

    So that the leaders stay distinct, a trial is compared with a leader at the same optimum, if
    there is one. Any other run is compared with the worst leader.

    Returns:
        The leaders, and whether the search made progress: whether `new` beats every earlier leader,
        by a lesser flaw or by enough merit to count as a different optimum.
    """
    margin = _SAME_MERIT * model.family.score_unit
    same_flaw, lead = leaders.flaw == new.flaw, new.merit - leaders.merit
    is_alike = same_flaw & (jnp.abs(lead) < margin) & ~new.is_final
    worst = best_place(-leaders.flaw, -leaders.merit)
    place = jnp.where(jnp.any(is_alike), jnp.argmax(is_alike), worst)
    has_lesser_flaw = new.flaw < leaders.flaw
    wins = (has_lesser_flaw | (same_flaw & (lead > 0))) & (jnp.arange(_NUM_LEADERS) == place)
    # Without the barrier, XLA compiles the ranking again for every field of the entry.
    wins = lax.optimization_barrier(wins)

    def put(stack: Array, leaf: Array) -> Array:
        return jnp.where(wins.reshape(-1, *[1] * leaf.ndim), leaf, stack)

    is_progress = jnp.all(has_lesser_flaw | (same_flaw & (lead > margin)))
    return jax.tree.map(put, leaders, new), is_progress


def best_of(leaders: Entry, among: Array) -> tuple[Entry, Array]:
    """Return the best of the leaders that the mask `among` marks, and its index.

    If none is marked, the returned entry's flaw is ABSENT.
    """
    xp = namespace(leaders)
    flaw = xp.where(among, leaders.flaw, ABSENT)
    place = best_place(flaw, leaders.merit)
    return jax.tree.map(lambda leaf: leaf[place], leaders._replace(flaw=flaw)), place


def best_place(flaw: Array, merit: Array) -> Array:
    """Return the index of the highest merit among the entries with the least flaw."""
    xp = namespace(flaw, merit)
    lowest = xp.finfo(merit.dtype).min
    # The index is unsigned, so that JAX need not compile code to handle a negative one.
    return xp.argmax(xp.where(flaw == flaw.min(), xp.fmax(merit, lowest), -np.inf)).astype("uint32")
