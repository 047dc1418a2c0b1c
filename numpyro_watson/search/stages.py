"""The search for a good optimum, as a series of EM runs that share one compiled loop.

Trials run on the sample: first from new starts, then from the best so far with a component or two
swapped for new ones. The best trials are then finished on the whole table.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from numpyro_watson.em.loop import SEED_STEP, Orders, Run, new_run, run_em
from numpyro_watson.em.model import Components, Limits, Model
from numpyro_watson.families.concentration import girdle_penalty
from numpyro_watson.search.seeds import Dice, choose_vacancies, fill_vacancies
from numpyro_watson.tables.blocks import Blocks
from numpyro_watson.tables.sources import AnyBlocks

_NUM_LEADERS = 4
_NUM_FINALISTS = 2  # the other leaders are reserves
_MAX_TRIAL_STEPS = 60
_TRIAL_TOL = 1e-4
_SAME_SCORE = 1e-3  # trials as close as this are taken to have found the same optimum
_SWAPS_PER_COMPONENT = 4
_MAX_SWAPS_PER_PATIENCE = 10
_MIN_GIRDLE_ROWS_PER_DIM = 2
SOUND, SPURIOUS, DEGENERATE, VOID = range(4)  # flaws: a run never beats one with a lesser flaw


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Strategy:
    name: str


class Seeding(NamedTuple):
    """How trials are made."""

    strategy: Strategy
    num_restarts: Any
    num_swaps: Any  # stop after this many in a row bring nothing; negative for the default


class Outcome(NamedTuple):
    components: Components
    sizes: Array  # (K,): each component's share of the rows' weight
    score: Array
    merit: Array  # the score less any penalty, by which runs are ranked
    flaw: Array
    step: Array
    converged: Array
    rough: Array
    girdles_allowed: Array


class Rules(NamedTuple):
    """What stays fixed during a search."""

    key: Array
    limits: Limits
    active: Array  # (K,); the other components are padding
    girdles_allowed: Array
    seeding: Seeding | None  # None for one run from a given start


class Search(NamedTuple):
    run: Run
    leaders: Outcome  # the best distinct trials, or once the final has begun, those yet to run
    winner: Outcome  # of the final
    num_trials: Array
    failures: Array  # swaps since the last that brought something
    num_finals: Array
    passes: Array  # in all runs
    done: Array


def outcome(run: Run) -> Outcome:
    """Where a run stands."""
    model, best = run.log_joint.model, run.best
    # Among many rows, some p lie close to a hyperplane by chance, and make a spurious girdle.
    few_rows = (run.sums.rows + 0.01 < _MIN_GIRDLE_ROWS_PER_DIM * model.dim) & (best.weights < 1)
    flaw = jnp.where(best.degenerate, DEGENERATE, jnp.any(few_rows & (best.kappa < 0)) * SPURIOUS)
    flaw = jnp.where(jnp.isfinite(run.best_score) & (run.step >= 0), flaw, VOID).astype(jnp.int32)
    verdicts = run.step, run.converged, run.rough, run.orders.girdles_allowed
    penalty = jnp.sum(girdle_penalty(model.dim, run.sums.rows, best.kappa))
    merit = run.best_score - penalty / jnp.maximum(jnp.sum(run.sums.rows), 1)
    return Outcome(best, run.sums.mass, run.best_score, merit, flaw, *verdicts)


def new_search(model: Model, rules: Rules, start: Components, step: int, valid: Array) -> Search:
    """With seeding, `start` only gives the shapes."""
    is_given = jnp.bool(rules.seeding is None)
    lowest = jnp.array(-jnp.inf, start.kappa.dtype)
    orders = Orders(rules.key, rules.limits, rules.girdles_allowed, is_given, lowest)
    run = new_run(model, orders, start, step)._replace(finished=~is_given)
    nothing, zero = outcome(run), jnp.int32(0)
    number = 1 if rules.seeding is None else _NUM_LEADERS
    leaders = jax.tree.map(lambda leaf: jnp.stack([leaf] * number), nothing)
    return Search(run, leaders, nothing, zero, zero, zero, zero, ~valid)


def advance(
    blocks: AnyBlocks, rules: Rules, search: Search, allowance: Array, final_cost: Array
) -> Search:
    """Go on until the search is done, or has used its `allowance` of passes over the sample.

    A pass over the whole table costs `final_cost` of them. If that is zero, none is made.
    """

    def goes_on(state: tuple[Search, Array]) -> Array:
        search, left = state
        return ~search.done & (left > 0) & (~search.run.orders.final | (final_cost > 0))

    def leg(state: tuple[Search, Array]) -> tuple[Search, Array]:
        search, left = state
        final = search.run.orders.final
        cost = jnp.where(final, final_cost, 1)
        table = blocks if rules.seeding is None else blocks.reading(final)
        affordable = jnp.minimum(jnp.ceil(left / cost), 2**29).astype(jnp.int32)
        run = run_em(table, search.run, search.run.passes + affordable)
        made = run.passes - search.run.passes
        search, left = search._replace(run=run, passes=search.passes + made), left - made * cost
        if rules.seeding is None:
            return search._replace(done=run.finished), left
        return blocks.cond(
            run.finished, lambda: _next_run(blocks.sample, rules, search), lambda: search
        ), left

    return blocks.loop(goes_on, leg, (search, allowance))[0]


def best_so_far(search: Search) -> Outcome:
    """The result if the search is done, and otherwise the best that it has."""
    current, leader = outcome(search.run), _pick(search.leaders, 0)
    unfinished = _where(search.run.orders.final | _beats(current, leader), current, leader)
    return _where(search.winner.flaw < VOID, search.winner, unfinished)


@jax.jit
def _next_run(sample: Blocks, rules: Rules, search: Search) -> Search:
    """Record the run that has finished, and begin another."""
    assert rules.seeding is not None
    model, was_final = search.run.log_joint.model, search.run.orders.final
    last = outcome(search.run)
    scale = 1 / model.dim if model.diametrical else 1.0
    leader = _pick(search.leaders, 0)
    is_progress = _beats(last._replace(merit=last.merit - _SAME_SCORE * scale), leader)
    num_swaps = search.num_trials - rules.seeding.num_restarts
    failures = jnp.where(is_progress | (num_swaps <= 0), 0, search.failures + 1)
    # Once the final has begun, a void entry takes each leader's place as it runs.
    entry = last._replace(flaw=jnp.where(was_final, VOID, last.flaw))
    leaders = _ranked(search.leaders, entry, _SAME_SCORE * scale)
    leader = _pick(leaders, 0)
    winner = _where(was_final & _beats(last, search.winner), last, search.winner)

    usual = _SWAPS_PER_COMPONENT * jnp.sum(rules.active) * (jnp.sum(rules.active) > 1)
    patience = jnp.where(rules.seeding.num_swaps < 0, usual, rules.seeding.num_swaps)
    has_searched = (failures >= patience) | (num_swaps >= _MAX_SWAPS_PER_PATIENCE * patience)
    final = was_final | ((num_swaps >= 0) & has_searched)
    is_finalist = search.num_finals < _NUM_FINALISTS
    done = was_final & (leader.flaw >= jnp.minimum(winner.flaw + is_finalist, VOID))

    key = jax.random.fold_in(rules.key, search.num_trials + search.num_finals)
    # Every second new start has caps only. Finalists may turn to girdles, but reserves stay sound.
    trial_girdles = (model.kind == "girdle") | (
        ((num_swaps >= 0) | (search.num_trials % 2 == 1)) & model.seeks_girdles
    )
    girdles = rules.girdles_allowed & jnp.where(
        final, is_finalist | leader.girdles_allowed, trial_girdles
    )
    start = lax.cond(
        final,
        lambda: leader.components,
        lambda: _trial_start(key, model, sample, rules, leader.components, num_swaps >= 0, girdles),
    )
    limits = rules.limits
    trial_limits = limits._replace(
        max_iter=jnp.minimum(limits.max_iter // 2, _MAX_TRIAL_STEPS),
        tol=jnp.maximum(limits.tol, _TRIAL_TOL * scale),
    )
    rival = _where(final, winner, leader)
    bar = jnp.where(rival.flaw == SOUND, rival.merit, -jnp.inf)
    orders = Orders(key, _where(final, limits, trial_limits), girdles, final, bar)
    run = new_run(model, orders, start, jnp.where(final, leader.step, SEED_STEP))
    run = run._replace(best_score=jnp.where(final, leader.score, run.best_score))
    leaders = leaders._replace(flaw=leaders.flaw.at[0].set(jnp.where(final, VOID, leader.flaw)))
    counts = search.num_trials + ~final, failures, search.num_finals + final, search.passes
    return Search(run, leaders, winner, *counts, done)


def _trial_start(
    key: Array,
    model: Model,
    sample: Blocks,
    rules: Rules,
    best: Components,
    is_swap: Array,
    girdles_allowed: Array,
) -> Components:
    assert rules.seeding is not None
    dice = Dice.roll(key, best.loc)
    vacant = rules.active & (~is_swap | (best.weights == 0))
    vacant |= is_swap & choose_vacancies(dice, model, sample, best)
    strategy = rules.seeding.strategy.name
    return fill_vacancies(dice, model, sample, best, vacant, girdles_allowed, strategy)


def _ranked(leaders: Outcome, entry: Outcome, same_score: float) -> Outcome:
    """The leaders with `entry` among them, best first, and only the better of any two alike."""
    pool = jax.tree.map(lambda old, new: jnp.concatenate([old, new[None]]), leaders, entry)
    index, (flaw, score) = jnp.arange(_NUM_LEADERS + 1), (pool.flaw, jnp.nan_to_num(pool.merit))
    ahead = (score > score[:, None]) | ((score == score[:, None]) & (index < index[:, None]))
    alike = (flaw == flaw[:, None]) & (jnp.abs(score - score[:, None]) < same_score)
    flaw = jnp.where(jnp.any(ahead & alike, axis=1), VOID, flaw)
    place = jnp.sum((flaw < flaw[:, None]) | ((flaw == flaw[:, None]) & ahead), axis=1)
    return _pick(pool._replace(flaw=flaw), jnp.argmax(place == index[:-1, None], axis=1))


def _beats(one: Outcome, other: Outcome) -> Array:
    return (one.flaw < other.flaw) | ((one.flaw == other.flaw) & (one.merit > other.merit))


def _pick(stacked: Outcome, index: Array | int) -> Outcome:
    return jax.tree.map(lambda leaf: leaf[index], stacked)


def _where(condition: Array, one: Any, other: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), one, other)
