"""The search for a good optimum, as a series of EM runs that share one compiled loop.

A trial is a short run on a sample of the rows, and a final run takes all the rows to convergence.
The leaders are the few best runs so far. They are ranked by their flaw, a grade of how
untrustworthy the fit is, and then by their merit, which is EM's score less a penalty for
overfitting. A seed is a first guess at one component, and a pass is one iteration of EM. The search
has four stages:

    stage        runs                                                         on
    new starts   trials in which every component is a new seed                the sample
    swaps        trials from the best leader, with a few components reseeded  the sample
    final        the best trials, called finalists, run to convergence        all rows
    rematch      the other leaders and then new starts, within a budget       all rows

There is a rematch only if the sample is too small to rank the best trials. More swaps on that
sample would then be wasted, so they end early. A small table is its own sample, and never has a
rematch. If the user gives a start, the search is a single final run.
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

# This many of the best trials get a final run. Another leader gets one only in a rematch, or if it
# has a lesser flaw than the best final run so far.
_NUM_FINALISTS = 2
_REMATCH_BUDGET = 1.5  # a rematch may add this many times the work of a search without one
_FINAL_PASSES = 60, 200  # bounds on the length of the final stage, in working out that budget
# On a very long table the budget can be spent on the leaders, which all share the sample's errors.
# So a rematch makes at least this many final runs, which leaves three for new starts.
_MIN_FINALS = 7
# A rematch also ends here, 99% sure to have met an optimum that one start in seven reaches.
_MAX_FINALS = 36
_MAX_TRIAL_STEPS = 60
_TRIAL_TOL = 1e-4
# Swapping ends once a number of swaps in a row, called the patience, have brought no progress.
_SWAPS_PER_COMPONENT = 4  # the default patience is this times the number of components
_MAX_SWAPS_PER_PATIENCE = 10  # swapping also ends after this times the patience in all


class Trials(NamedTuple):
    """How many trials to make, and how to seed them."""

    num_restarts: Any
    num_swaps: Any  # stop after this many swaps in a row bring no progress; negative for default
    spread: Any  # whether seeds favour rows that are far from the components already chosen


class Plan(NamedTuple):
    """The settings that stay fixed during a search."""

    model: Model
    stopping: Stopping
    active: Array  # (K,): false for the slots of the mixture's arrays that are only padding
    trials: Trials | None  # None if the user gave a start
    table_size: Array | None  # the table's blocks over the sample's; None if there is no sample


class Search(NamedTuple):
    """The state of a search, which can be paused between any two passes."""

    run: Run  # the run under way
    leaders: Entry
    done: Array
    num_trials: Any = np.int32(0)  # runs begun from seeds, swaps included
    num_finals: Any = np.int32(0)  # final runs begun
    failures: Any = np.int32(0)  # swaps in a row that have brought no progress
    passes: Any = np.int32(0)  # the total over all runs
    credit: Any = np.float32(0)  # the work that a rematch may still do, in passes over the sample
    is_contested: Any = np.False_  # whether the sample failed to rank the best trials

    @property
    def without_key(self) -> "Search":
        """The search without its random key, which cannot be converted to a NumPy array."""
        return self._replace(run=self.run._replace(key=None))


def new_search(key: Array, plan: Plan, start: Solution, valid: Array) -> Search:
    """Return the initial state of a search, which is already done unless the input is `valid`.

    If the plan has no trials, `start` begins the one final run. Otherwise `start` only fixes the
    shapes of the arrays: its run is marked as finished, so that the first trial follows at once.
    """
    is_given = np.bool_(plan.trials is None)
    run = new_run(key, plan.stopping, start, is_given, start.score)
    return Search(run._replace(finished=~is_given), no_leaders(run), ~valid)


def advance(
    blocks: AnyBlocks, plan: Plan, search: Search, allowance: Array, final_cost: Array
) -> Search:
    """Continue the search until it is done, or has used its `allowance` of passes over the sample.

    A pass over the whole table counts as `final_cost` passes over the sample. A `final_cost` of
    zero makes the search pause before any final run.
    """

    def goes_on(state: tuple[Search, Array]) -> Array:
        search, left = state
        return ~search.done & (left > 0) & (~search.run.is_final | (final_cost > 0))

    def one_run(state: tuple[Search, Array]) -> tuple[Search, Array]:
        search, left = state
        before, cost = search.run, jnp.where(search.run.is_final, final_cost, 1)
        affordable = jnp.minimum(jnp.ceil(left / cost), 2**29).astype(jnp.int32)
        run = _continue(blocks, plan, before, before.passes + affordable)
        passes = run.passes - before.passes
        search, left = search._replace(run=run, passes=search.passes + passes), left - passes * cost
        if plan.trials is None:
            return search._replace(done=run.finished), left
        return blocks.cond(
            run.finished, lambda: _next_run(blocks.sample, plan, search), lambda: search
        ), left

    return blocks.loop(goes_on, one_run, (search, allowance))[0]


def _continue(blocks: AnyBlocks, plan: Plan, run: Run, pause: Array) -> Run:
    """Continue a final run on all the rows, or a trial on the sample.

    One compiled loop serves both, unless the sample needs a model of its own.
    """
    if plan.table_size is None or plan.model.unordered == plan.model:
        table = blocks if plan.trials is None else blocks.reading(run.is_final)
        return run_em(table, plan.model, run, pause)
    return lax.cond(
        run.is_final,
        lambda: run_em(blocks, plan.model, run, pause),
        lambda: run_em(blocks.sample, plan.model.unordered, run, pause),
    )


@jax.jit
def _next_run(sample: Blocks, plan: Plan, search: Search) -> Search:
    """Record the run that has finished, and then begin the next run or end the search."""
    search = _record(plan, search)
    if plan.table_size is not None:
        search = _account(sample, plan, search)
    is_final = search.run.is_final | search.is_contested | _swaps_are_over(plan, search)
    needs_seeds, leaders = ~is_final, search.leaders
    if plan.table_size is not None:
        # A rematch passes over any trial with a greater flaw than the best leader's.
        has_no_trial = jnp.all(leaders.is_final | (leaders.flaw > leaders.flaw.min()))
        needs_seeds |= has_no_trial & _is_rematch(search)
    best, place = best_of(leaders, ~leaders.is_final | needs_seeds)
    return lax.cond(
        needs_seeds,
        lambda: _begin_from_seeds(sample, plan, search, best, is_final),
        lambda: _begin_final(plan, search, best, place),
    )


def _record(plan: Plan, search: Search) -> Search:
    """Offer the finished run to the leaders, and update the count of failed swaps in a row."""
    leaders, is_progress = admit(plan.model, search.leaders, entry_for(plan.model, search.run))
    has_failed = (_num_swaps(plan, search) > 0) & ~is_progress
    return search._replace(leaders=leaders, failures=jnp.where(has_failed, search.failures + 1, 0))


def _account(sample: Blocks, plan: Plan, search: Search) -> Search:
    """Update the budget for a rematch, and late in the swaps decide whether one is needed."""
    run = search.run
    assert plan.table_size is not None
    # The budget is proportional to the cost of a search with no rematch. Each trial adds to it, the
    # first final run adds for the final stage, and later final runs spend it. That first run shows
    # how slowly EM climbs on this table, but its length varies widely between random keys, so the
    # length is clipped.
    for_finals = jnp.clip(run.passes, *_FINAL_PASSES) * plan.table_size
    earned = _REMATCH_BUDGET * jnp.where(run.is_final, for_finals, run.passes)
    change = jnp.where(search.num_finals > 1, -run.passes * plan.table_size, earned)

    def contest() -> tuple[Array, Array]:
        """Look for a rival. If there is one, the swaps that are skipped pay for the rematch."""
        found = has_rival(plan.model.family, sample, search.leaders)
        skipped = (_patience(plan) - search.failures) * search.passes / search.num_trials
        return found, change + found * (1 + _REMATCH_BUDGET) * skipped.astype(change.dtype)

    is_late = ~run.is_final & _swaps_are_over(plan, search, fraction=0.5)
    is_contested, change = lax.cond(is_late, contest, lambda: (search.is_contested, change))
    return search._replace(credit=search.credit + change, is_contested=is_contested)


def _is_rematch(search: Search) -> Array:
    """Return whether a rematch is needed and has budget left."""
    has_budget = (search.credit > 0) | (search.num_finals < _MIN_FINALS)
    return search.is_contested & has_budget & (search.num_finals < _MAX_FINALS)


def _patience(plan: Plan) -> Array:
    """Return how many swaps in a row must fail before swapping ends."""
    assert plan.trials is not None
    size, asked = jnp.sum(plan.active), plan.trials.num_swaps
    return jnp.where(asked < 0, _SWAPS_PER_COMPONENT * size * (size > 1), asked)


def _swaps_are_over(plan: Plan, search: Search, fraction: float = 1) -> Array:
    """Return whether the new starts are done, and this `fraction` of the patience is used up."""
    swaps, patience = _num_swaps(plan, search), _patience(plan)
    has_failed = search.failures >= fraction * patience
    return (swaps >= 0) & (has_failed | (swaps >= _MAX_SWAPS_PER_PATIENCE * patience))


def _begin_from_seeds(
    sample: Blocks, plan: Plan, search: Search, best: Entry, is_final: Array
) -> Search:
    """Begin a run from seeds: a new start, or a swap of some components of the `best` leader.

    The run is a swap once the planned new starts have all been made. The exception is a rematch, in
    which `is_final` is true and the run is a new start on all the rows.
    """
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
        # Every second new trial keeps to the shapes of component that are hardest to overfit, so
        # that some leader is likely to be free of overfitting.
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
    """Begin a final run from the `best` trial, and remove that trial from the leaders.

    `place` is the trial's index among the leaders. The search ends instead if it has made a final
    run and this trial does not qualify for another. A finalist, or a trial in a rematch, qualifies
    if its flaw is no greater than the best final run's. Any other trial needs a lesser flaw.
    """
    leaders = search.leaders
    is_finalist = (search.num_finals < _NUM_FINALISTS) | _is_rematch(search)
    winner, _ = best_of(leaders, leaders.is_final)
    could_win = best.flaw < jnp.minimum(winner.flaw + is_finalist, ABSENT)
    # A mixture's form says which shapes of component its run allows. A finalist may take any shape.
    # A later run is made only to avoid a flaw, so it keeps the restriction that its trial had.
    mixture = best.solution.mixture
    form = plan.model.family.seeding.final_form(mixture.form, is_finalist)
    start = best.solution._replace(mixture=mixture._replace(form=form))
    # If no trial is left, `place` is arbitrary and may point to the best final run, which must
    # stay.
    is_taken = (jnp.arange(len(leaders.flaw)) == place) & ~leaders.is_final
    return search._replace(
        run=new_run(search.run.key, plan.stopping, start, np.True_, _score_to_beat(winner)),
        leaders=leaders._replace(flaw=jnp.where(is_taken, ABSENT, leaders.flaw)),
        num_finals=search.num_finals + 1,
        done=search.run.is_final & ~could_win,
    )


def _num_swaps(plan: Plan, search: Search) -> Array:
    """Return the number of swaps begun so far, which is negative while new starts remain."""
    assert plan.trials is not None
    return search.num_trials - plan.trials.num_restarts


def _score_to_beat(entry: Entry) -> Array:
    """Return the score that a new run must be on course to beat, or else be abandoned.

    A flawed entry sets no such bar, since a run with a lesser flaw would beat it at any score.
    """
    return jnp.where(entry.flaw == FLAWLESS, entry.merit, -jnp.inf)


def best_so_far(search: Search) -> Solution:
    """Return the result of a finished search, or the best solution that an unfinished one has.

    That is the best finished final run. Failing that, it is the final run under way, or else the
    best finished trial, or else the trial under way. The solution counts as converged only if the
    search is done and every axis was solved to full accuracy.
    """
    xp, leaders = namespace(search), search.leaders
    has_winner = (leaders.is_final & (leaders.flaw < ABSENT)).any()
    best, _ = best_of(leaders, leaders.is_final | ~(has_winner | search.run.is_final))
    solution = jax.tree.map(
        lambda kept, current: xp.where(best.flaw < ABSENT, kept, current),
        best.solution,
        search.run.solution,
    )
    return solution._replace(converged=solution.converged & search.done & ~solution.approximate)
