"""The search for a good optimum, as a series of EM runs that share one compiled loop.

    stage        runs                                                        on
    new starts   trials from new seeds                                       the sample
    swaps        trials from the best so far, with some components reseeded  the sample
    final        the best trials, run to the end                             all rows
    rematch      if the sample cannot rank them: the other leaders, and      all rows
                 then new starts, within a budget

A given start is a search of one final run.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from numpyro_watson.em.loop import Run, Solution, new_run, run_em
from numpyro_watson.em.model import Model, Stopping
from numpyro_watson.families.steps import SEED_STEP
from numpyro_watson.runtime.host import namespace
from numpyro_watson.search.leaders import (
    ABSENT,
    FLAWLESS,
    Entry,
    admit,
    best_of,
    entry_for,
    no_leaders,
)
from numpyro_watson.search.rivals import has_rival
from numpyro_watson.search.seeds import reseed
from numpyro_watson.tables.blocks import Blocks
from numpyro_watson.tables.sources import AnyBlocks

_NUM_FINALISTS = 2  # the other leaders run only if the finalists end with a flaw
_REMATCH_BUDGET = 1.5  # times the work of a search that has none
_FINAL_PASSES = 30, 200  # the fewest and the most that a final run is reckoned to take
_MAX_TRIAL_STEPS = 60
_TRIAL_TOL = 1e-4
_SWAPS_PER_COMPONENT = 4
_MAX_SWAPS_PER_PATIENCE = 10


class Trials(NamedTuple):
    """How many trials to make, and how to seed them."""

    num_restarts: Any
    num_swaps: Any  # stop after this many in a row bring nothing; negative for the default
    spread: Any  # seed at rows far from the components in place, and not at any rows


class Plan(NamedTuple):
    """What stays fixed during a search."""

    model: Model
    stopping: Stopping
    active: Array  # (K,); the other places are padding
    trials: Trials | None  # None for a given start
    table_size: Array | None  # in samples, or None if the table is its own sample


class Search(NamedTuple):
    run: Run  # the one under way
    leaders: Entry
    done: Array
    num_trials: Any = np.int32(0)  # begun so far
    num_finals: Any = np.int32(0)
    failures: Any = np.int32(0)  # swaps since the last that brought something
    passes: Any = np.int32(0)  # in all runs
    credit: Any = np.float32(0)  # passes over the sample that a rematch may still make
    is_contested: Any = np.False_  # the best trial had a rival

    @property
    def without_key(self) -> "Search":
        """For the host, which cannot hold one."""
        return self._replace(run=self.run._replace(key=None))


def new_search(key: Array, plan: Plan, start: Solution, valid: Array) -> Search:
    """If there are to be trials, `start` only gives the shapes, as a run that is over already."""
    is_given = np.bool_(plan.trials is None)
    run = new_run(key, plan.stopping, start, is_given, start.score)
    return Search(run._replace(finished=~is_given), no_leaders(run), ~valid)


def advance(
    blocks: AnyBlocks, plan: Plan, search: Search, allowance: Array, final_cost: Array
) -> Search:
    """Go on until the search is done, or has used its `allowance` of passes over the sample.

    A pass over the whole table costs `final_cost` of them. If that is zero, none is made.
    """

    def goes_on(state: tuple[Search, Array]) -> Array:
        search, left = state
        return ~search.done & (left > 0) & (~search.run.is_final | (final_cost > 0))

    def one_run(state: tuple[Search, Array]) -> tuple[Search, Array]:
        search, left = state
        before, cost = search.run, jnp.where(search.run.is_final, final_cost, 1)
        affordable = jnp.minimum(jnp.ceil(left / cost), 2**29).astype(jnp.int32)
        table = blocks if plan.trials is None else blocks.reading(before.is_final)
        run = run_em(table, plan.model, before, before.passes + affordable)
        passes = run.passes - before.passes
        search, left = search._replace(run=run, passes=search.passes + passes), left - passes * cost
        if plan.trials is None:
            return search._replace(done=run.finished), left
        return blocks.cond(
            run.finished, lambda: _next_run(blocks.sample, plan, search), lambda: search
        ), left

    return blocks.loop(goes_on, one_run, (search, allowance))[0]


@jax.jit
def _next_run(sample: Blocks, plan: Plan, search: Search) -> Search:
    search = _record(plan, search)
    is_final, leaders = _trials_are_over(plan, search), search.leaders
    needs_seeds = ~is_final
    if plan.table_size is not None:
        search = _account(sample, plan, search, is_final)
        has_no_trial = jnp.all(leaders.is_final | (leaders.flaw == ABSENT))
        needs_seeds |= has_no_trial & _is_rematch(search)
    best, place = best_of(leaders, ~leaders.is_final | needs_seeds)
    return lax.cond(
        needs_seeds,
        lambda: _begin_from_seeds(sample, plan, search, best, is_final),
        lambda: _begin_final(plan, search, best, place),
    )


def _record(plan: Plan, search: Search) -> Search:
    """Rank the run that has finished, and count it if it was a swap that brought nothing."""
    leaders, is_progress = admit(plan.model, search.leaders, entry_for(plan.model, search.run))
    has_failed = (_num_swaps(plan, search) > 0) & ~is_progress
    return search._replace(leaders=leaders, failures=jnp.where(has_failed, search.failures + 1, 0))


def _account(sample: Blocks, plan: Plan, search: Search, trials_are_over: Array) -> Search:
    """Keep the budget of a rematch, and after the last trial decide whether there is to be one."""
    run = search.run
    assert plan.table_size is not None
    # The credit is in proportion to what the search would cost with no rematch. The first final run
    # shows how slowly EM climbs on this table, but its length varies widely from key to key.
    for_finals = _NUM_FINALISTS * jnp.clip(run.passes, *_FINAL_PASSES) * plan.table_size
    earned = _REMATCH_BUDGET * jnp.where(run.is_final, for_finals, run.passes)
    change = jnp.where(search.num_finals > 1, -run.passes * plan.table_size, earned)
    is_contested = lax.cond(
        trials_are_over & ~run.is_final,
        lambda: has_rival(plan.model.family, sample, search.leaders),
        lambda: search.is_contested,
    )
    return search._replace(credit=search.credit + change, is_contested=is_contested)


def _is_rematch(search: Search) -> Array:
    return search.is_contested & (search.credit > 0)


def _trials_are_over(plan: Plan, search: Search) -> Array:
    assert plan.trials is not None
    size, asked = jnp.sum(plan.active), plan.trials.num_swaps
    patience = jnp.where(asked < 0, _SWAPS_PER_COMPONENT * size * (size > 1), asked)
    swaps = _num_swaps(plan, search)
    has_swapped = (search.failures >= patience) | (swaps >= _MAX_SWAPS_PER_PATIENCE * patience)
    return search.run.is_final | ((swaps >= 0) & has_swapped)


def _begin_from_seeds(
    sample: Blocks, plan: Plan, search: Search, best: Entry, is_final: Array
) -> Search:
    """A new start, on all rows if it `is_final`; or between those stages, a swap in the `best`."""
    assert plan.trials is not None
    family, (max_iter, tol, min_weight) = plan.model.family, plan.stopping
    is_swap = (_num_swaps(plan, search) >= 0) & ~is_final
    key, seeds = reseed(
        search.run.key,
        plan.model,
        sample,
        best.solution,
        plan.active,
        is_swap=is_swap,
        # Every second new trial keeps to simple shapes, so that some leader is unlikely to overfit.
        is_simple=~(is_swap | is_final) & (search.num_trials % 2 == 0),
        spread=plan.trials.spread,
    )
    stopping = Stopping(
        jnp.where(is_final, max_iter, jnp.minimum(max_iter // 2, _MAX_TRIAL_STEPS)),
        jnp.where(is_final, tol, jnp.maximum(tol, _TRIAL_TOL * family.score_unit)),
        min_weight,
    )
    seeds = seeds._replace(form=family.seeding.final_form(seeds.form, is_final))
    start = Solution.unscored(seeds, SEED_STEP)
    return search._replace(
        run=new_run(key, stopping, start, is_final, _score_to_beat(best)),
        num_trials=search.num_trials + 1,
        num_finals=search.num_finals + is_final,
    )


def _begin_final(plan: Plan, search: Search, best: Entry, place: Array) -> Search:
    """Take the `best` trial from its `place` among the leaders, unless the search is done."""
    leaders = search.leaders
    is_finalist = (search.num_finals < _NUM_FINALISTS) | _is_rematch(search)
    winner, _ = best_of(leaders, leaders.is_final)
    could_win = best.flaw < jnp.minimum(winner.flaw + is_finalist, ABSENT)
    # A finalist may take any shape. A later run is there to avoid a flaw, and keeps those it had.
    mixture = best.solution.mixture
    form = plan.model.family.seeding.final_form(mixture.form, is_finalist)
    start = best.solution._replace(mixture=mixture._replace(form=form))
    # If no trial is left, `place` means nothing, and may be the winner's.
    is_taken = (jnp.arange(len(leaders.flaw)) == place) & ~leaders.is_final
    return search._replace(
        run=new_run(search.run.key, plan.stopping, start, np.True_, _score_to_beat(winner)),
        leaders=leaders._replace(flaw=jnp.where(is_taken, ABSENT, leaders.flaw)),
        num_finals=search.num_finals + 1,
        done=search.run.is_final & ~could_win,
    )


def _num_swaps(plan: Plan, search: Search) -> Array:
    """Those begun so far; negative while new starts remain."""
    assert plan.trials is not None
    return search.num_trials - plan.trials.num_restarts


def _score_to_beat(entry: Entry) -> Array:
    return jnp.where(entry.flaw == FLAWLESS, entry.merit, -jnp.inf)


def best_so_far(search: Search) -> Solution:
    """The result if the search is done, and otherwise the best that it has."""
    xp, leaders = namespace(search), search.leaders
    has_winner = (leaders.is_final & (leaders.flaw < ABSENT)).any()
    best, _ = best_of(leaders, leaders.is_final | ~(has_winner | search.run.is_final))
    solution = jax.tree.map(
        lambda kept, current: xp.where(best.flaw < ABSENT, kept, current),
        best.solution,
        search.run.solution,
    )
    return solution._replace(converged=solution.converged & search.done & ~solution.approximate)
