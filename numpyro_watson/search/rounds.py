"""The search for a good optimum of EM: rounds of growing and pruning, and then a final run.

A round adds components until there are a few too many, and refits. It then removes those that are
missed least, and refits again, as in Fritzke's breathing k-means. A restart is a round that grows
from nothing, and a swap is one that grows from the best mixture so far. Their runs of EM are
trials, which may stop early, and read only a sample of a long table.
"""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
from jax import Array
from jax.custom_batching import sequential_vmap

from numpyro_watson.em.loop import Solution, new_run
from numpyro_watson.em.model import Model, Stopping
from numpyro_watson.families.steps import SEED_STEP
from numpyro_watson.runtime.host import branch, namespace, repeat
from numpyro_watson.runtime.programs import Work
from numpyro_watson.search.moves import Move, resize
from numpyro_watson.search.progress import Runner
from numpyro_watson.search.ranking import DEGENERATE, beats, better, runner_up, score_to_beat
from numpyro_watson.tables.sources import AnyBlocks
from numpyro_watson.tracing import is_for_cpu, is_plain_call

# How widely the search looks, by default.
#
# A few components often overlap, and have optima that differ in all of them and by little. Only
# many restarts find those, and only runs that converge can rank them. Many components have mistakes
# that are local, and a few short swaps mend many at once. So the effort falls quickly above ten.
# The constants were set on the tables of benchmarks/hit_rate.py and benchmarks/many_components.py.

_FEW_COMPONENTS = 10
# A small sample ranks close optima by chance, so that of a few components is as large as is cheap:
# up to this many rows, and this many multiplications for each axis.
_AMPLE_ROWS, _AMPLE_WORK = 24_576, 2**21
# A trial's tolerance, in log-likelihood for each row: with few components, and for each column with
# many, whose gains grow with the columns.
_FINE_TOL, _COARSE_TOL = 1e-6, 3e-4
_SAME_OPTIMUM = 1e-4  # in the same unit
_ROWS_FOR_RIVALS = 100  # in a component. With far fewer, rival optima are many, and mere chance


class Effort(NamedTuple):
    """These are arrays, so that new values compile nothing."""

    num_restarts: Any
    num_ties: Any  # restarts end early once this many more have reached the best one's optimum
    num_swaps: Any  # that may fail in a row
    most_steps: Any  # in a trial
    overshoot: Any  # the most components that a round adds and then removes
    swaps_per_miss: Any  # added to `num_swaps` for each sign that the table has rival optima
    tol: Any  # a trial's
    least_gain: Any  # a round fails if it gains less
    noise: Any  # from 0 to 1, in the choice of components to remove
    spread: Any


class Asked(NamedTuple):
    """The user's options for the search, where None takes the default."""

    num_restarts: int | None
    num_swaps: int | None
    spread: bool  # whether new components go where the rows are explained worst

    def effort(self, size: int, background: bool, num_rows: int, dim: int) -> Effort:
        few = min(_FEW_COMPONENTS / size, 1)
        restarts = self.num_restarts or max(np.clip(3 * size, 16, 30) * few**4, 1)
        # With many columns a row holds on to its component, so runs are short and optima many.
        swaps = max(6 * few**4, np.log2(dim) / 2 - 2, 2)
        further = 3 * few**4 * min(num_rows / size / _ROWS_FOR_RIVALS, 1) ** 3
        if self.num_swaps is not None or size + background == 1:
            swaps, further = self.num_swaps or 0, 0
        care = np.clip(swaps / 8, 1, 12)  # a long search ends among optima that differ by little
        steps, overshoot = max(200 * few**3, 9 + care), num_spare(size) * (swaps > 0)
        counts = restarts, self.num_restarts or 3, swaps, steps, overshoot
        tol = _FINE_TOL ** (few**3) * (_COARSE_TOL * dim / care) ** (1 - few**3)
        levels = further, tol, max(tol / 10, _SAME_OPTIMUM), max(few**2, (care - 1) / 110)
        numbers = [*(np.int32(min(count, 2**24)) for count in counts), *map(np.float32, levels)]
        return Effort._make([*numbers, np.bool_(self.spread)])


def num_spare(size: int) -> int:
    """Return the most components by which a round overshoots `size`."""
    return max(-(-size // 5), 2)


def sample_rows(size: int, rows_for_each: int, row_cost: float) -> int:
    """Return the rows that trials should read, given those that one component needs."""
    ample = min(_AMPLE_ROWS, _AMPLE_WORK / Work(1, row_cost).multiplications)
    return max(size * rows_for_each, int(ample * min(_FEW_COMPONENTS / size, 1) ** 2))


_ROUGH_STEPS, _ROUGH_TOL = 30, 1e-3  # for a trial with too many components, which is never ranked
_SAMPLING_DOUBT = 0.05  # in log-likelihood for each row: a lead on a sample that may be chance
_NEAR_OPTIMUM = 0.05  # in the same unit, times √p. To lose a whole cluster costs more


class Plan(NamedTuple):
    """What stays fixed during a search."""

    model: Model
    stopping: Stopping
    size: Any  # the number of components wanted
    effort: Effort | None  # None if the user gave a start
    valid: Any  # false if traced input is bad, and nothing is to be run


class _Rounds(NamedTuple):
    key: Array
    best: Solution
    second: Solution  # the best trial at another optimum
    restarts: Any = np.int32(0)
    ties: Any = np.int32(0)  # restarts that have reached the best one's optimum again
    misses: Any = np.int32(0)  # restarts at another optimum nearly as good, and collapsed rounds
    swaps: Any = np.int32(0)
    failures: Any = np.int32(0)  # of swaps, in a row

    def is_restarting(self, effort: Effort) -> Any:
        return (self.restarts < effort.num_restarts) & (self.ties < effort.num_ties)


def search(table: AnyBlocks, plan: Plan, key: Array, start: Solution, runner: Runner) -> Solution:
    """Return the best fit found. If the plan has an effort, `start` only gives the shapes."""
    if is_plain_call(plan, key, start):
        return _search(table, plan, key, start, runner)
    return table.run(_in_one_program, len(start.mass), plan, key, start)


def _search(table: AnyBlocks, plan: Plan, key: Array, start: Solution, runner: Runner) -> Solution:
    if plan.effort is None:
        return runner.em(table, plan.model, new_run(key, plan.stopping, start, True))
    key, first, second, *_ = _try_starts(table, plan, plan.effort, key, start, runner)
    best = _finish(table, plan, key, first, start, runner)
    doubt = _SAMPLING_DOUBT * plan.model.family.score_unit
    finish_second = partial(_finish, table, plan, key, second, best, runner)
    return branch(table.is_sampled and beats(second, first, -doubt), finish_second, lambda: best)


def _try_starts(
    table: AnyBlocks, plan: Plan, effort: Effort, key: Array, start: Solution, runner: Runner
) -> _Rounds:
    """Make the restarts, and then swaps until too many have failed in a row."""
    model, unit = plan.model, plan.model.family.score_unit
    margin, nearness = effort.least_gain * unit, _NEAR_OPTIMUM * model.family.dim**0.5 * unit

    def goes_on(state: _Rounds) -> Any:
        patience = effort.num_swaps + effort.swaps_per_miss * state.misses
        is_swapping = (state.failures + 1 <= patience) & (state.swaps < 4 * patience)
        return state.is_restarting(effort) | is_swapping

    def one_round(state: _Rounds) -> _Rounds:
        (key, found), best = _grow_and_prune(table, plan, effort, state, runner), state.best
        if table.is_sampled:
            state = state._replace(second=runner_up(model, best, state.second, found))
        state = state._replace(key=key, best=better(best, found))
        runner.note(state.best)
        has_failed = ~beats(found, best, margin)
        is_tie = has_failed & beats(found, best, -margin)
        is_near = (found.merit < best.merit + nearness) & (best.merit < found.merit + nearness)
        is_miss = state.is_restarting(effort) & is_near & ~is_tie | (found.flaw == DEGENERATE)
        state = state._replace(misses=state.misses + (is_miss & (state.misses <= state.restarts)))
        ties = (state.ties + is_tie) * has_failed
        restarted = state._replace(restarts=state.restarts + 1, ties=ties)
        swapped = state._replace(swaps=state.swaps + 1, failures=(state.failures + 1) * has_failed)
        return branch(state.is_restarting(effort), lambda: restarted, lambda: swapped)

    return repeat(goes_on, one_round, _Rounds(key, start, start))


def _overshoot(effort: Effort, state: _Rounds, size: Any) -> Any:
    """Return the number of components that a round adds before it prunes."""
    xp, failures = namespace(effort, state.failures), state.failures
    # Near an optimum, a large change nearly always does some harm, so it shrinks after a failure.
    added = xp.maximum(effort.overshoot // (1 + failures % 16), xp.minimum(effort.overshoot, 2))
    added *= ~state.is_restarting(effort) | (state.restarts % 3 == 0)
    # Pruning tends to undo the growth, so after failures every second swap prunes first.
    removed = xp.minimum(1 + state.swaps % 3, size)
    return xp.where((failures >= 2) & (failures % 2 == 0), -removed, added)


def _grow_and_prune(
    table: AnyBlocks, plan: Plan, effort: Effort, state: _Rounds, runner: Runner
) -> tuple[Array, Solution]:
    """Make one round. With no overshoot, that is one plain run."""
    (max_iter, tol, min_weight), overshoot = plan.stopping, _overshoot(effort, state, plan.size)
    model, xp = plan.model.for_trials(table.is_sampled), namespace(overshoot)
    is_restart, room = state.is_restarting(effort), len(state.best.mass)
    is_simple = is_restart & (state.restarts % 2 == 0)

    def resize_and_refit(half: tuple[Array, Solution, Any]) -> tuple[Array, Solution, Any]:
        key, solution, halves_left = half
        extra = overshoot * (halves_left == 2)
        kinds = is_restart & (extra == overshoot), is_simple, overshoot < 0
        move = Move(plan.size + extra, *kinds, effort.spread, effort.noise)
        key, mixture = runner.call(table.sample, resize, room, model, key, solution, move)
        steps = xp.minimum(effort.most_steps, max_iter // 2)
        steps = xp.where(extra > 0, xp.minimum(steps, _ROUGH_STEPS), steps)
        loose = xp.where(extra > 0, xp.maximum(3 * effort.tol, _ROUGH_TOL), effort.tol)
        loose = xp.maximum(tol, loose * model.family.score_unit).astype(tol.dtype)
        stopping = Stopping(xp.where(extra < 0, SEED_STEP, steps), loose, min_weight)
        rival = xp.where(extra == 0, score_to_beat(state.best), -np.inf).astype(tol.dtype)
        run = new_run(key, stopping, Solution.unscored(mixture, SEED_STEP), False, rival)
        return key, runner.em(table, model, run), halves_left - 1

    # Written out, the two halves would compile EM twice under ``jit``.
    first = state.key, state.best, abs(xp.sign(overshoot)) + 1
    return repeat(lambda half: half[2] > 0, resize_and_refit, first)[:2]


def _finish(
    table: AnyBlocks, plan: Plan, key: Array, trial: Solution, best: Solution, runner: Runner
) -> Solution:
    """Run a trial to convergence on all the rows, and return the better of that and `best`.

    Every shape of component is allowed. If that makes a flaw, the trial's own shapes are tried too.
    """
    model = plan.model

    def attempt(start: Solution, best: Solution, attempts: Any) -> tuple[Solution, Solution, Any]:
        form = model.family.seeding.final_form(start.mixture.form, attempts == 0)
        begun = start._replace(mixture=start.mixture._replace(form=form))
        run = new_run(key, plan.stopping, begun, True, score_to_beat(best))
        return start, better(best, runner.em(table, model, run)), attempts + 1

    for start in model.label_law.final_starts(runner.arranged(table, model, trial)):
        first = start, best, np.int32(0)
        best = repeat(lambda s: s[2] <= (s[1].flaw > trial.flaw), lambda s: attempt(*s), first)[1]
    return best


def _in_one_program(table: Any, *arguments: Any) -> Solution:
    """Search under ``jit`` or ``vmap``.

    In lockstep, the searches of a ``vmap`` would each take every branch that any of them takes. So
    on a CPU they run one after another, unless the table is sharded.
    """

    def alone(table: Any, plan: Plan, key: Array, start: Solution) -> Solution:
        return branch(plan.valid, lambda: _search(table, plan, key, start, Runner()), lambda: start)

    in_turn = is_for_cpu() and table.layout.mesh is None
    return (sequential_vmap(alone) if in_turn else alone)(table, *arguments)
