"""The EM loop (Sra and Karp, Algorithm 1), which also runs diametrical clustering."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from numpyro_watson.em.axes import Effort
from numpyro_watson.em.e_step import Assignment, LogJoint, Sums, e_step, log_joint_density
from numpyro_watson.em.m_step import drop_light, m_step, too_light
from numpyro_watson.em.model import Components, Limits, Model
from numpyro_watson.em.stopping import has_settled
from numpyro_watson.tables.sources import AnyBlocks

SEED_STEP = -1  # the M-step that turns seeds or labels into components is not an iteration
_PATIENCE = 20  # stochastic EM stops after this many iterations with no better likelihood
# A run is given up when this many more iterations like its last would leave it below its bar.
_REACH = 30
_MIN_PASSES = 5


class Orders(NamedTuple):
    """What stays fixed during a run."""

    key: Array
    limits: Limits
    girdles_allowed: Array
    final: Array  # it reads the whole table, and converges only on an exact M-step
    bar: Array  # the score to beat


class Run(NamedTuple):
    """A run of EM, which can be paused between any two iterations."""

    orders: Orders
    components: Components
    log_joint: LogJoint
    sums: Sums
    step: Array
    passes: Array  # E-steps since this run began or was moved to another table
    settled: Array  # the last iteration changed the score by less than tol
    converged: Array
    rough: Array  # an iterative solver left an axis short of full accuracy
    finished: Array
    best: Components  # the result so far: the latest, except under stochastic assignment
    best_score: Array
    stale: Array  # iterations since the best score last rose by tol


def new_run(model: Model, orders: Orders, components: Components, step: Array | int) -> Run:
    """A run that has yet to take its first E-step."""
    no, lowest = jnp.bool(False), jnp.array(-jnp.inf, components.kappa.dtype)
    log_joint = LogJoint(model, components.loc, components.kappa, components.weights)  # unused
    sums, step = Sums.blank(model, components.loc), jnp.int32(step)
    start = orders, components, log_joint, sums, step, jnp.int32(0)
    return Run(*start, no, no, no, no, components, lowest, jnp.int32(-1))


def run_em(blocks: AnyBlocks, run: Run, pause: Array) -> Run:
    """Iterate until the run is finished, or has made `pause` passes."""
    model, (key, limits, girdles_allowed, final, _) = run.log_joint.model, run.orders

    def assignment(log_joint: LogJoint, step: Array) -> Assignment:
        step_key = jax.random.fold_in(key, step + 1) if model.assignment == "stochastic" else key
        return Assignment(log_joint, step_key, step == SEED_STEP)

    def iterate(run: Run) -> Run:
        is_seed, is_last = run.step == SEED_STEP, run.step + 1 >= limits.max_iter
        exact = final & (run.settled | is_last | is_seed)

        def maximise() -> tuple[Components, Array]:
            effort = Effort(survey=exact | _survey_is_due(model, run.step + 1), polish=exact)
            last = assignment(run.log_joint, run.step)
            new, rough = m_step(
                blocks, last, run.sums, run.components, effort, girdles_allowed, is_seed
            )
            return drop_light(new, limits.min_weight, is_last), rough

        begun = run.passes > 0
        new, rough = blocks.cond(begun, maximise, lambda: (run.components, run.rough))
        log_joint, step = log_joint_density(model, new), run.step + begun
        sums = e_step(blocks, assignment(log_joint, step))
        moved = run._replace(components=new, log_joint=log_joint, sums=sums, step=step, rough=rough)
        return _judge(run, moved, exact)

    return blocks.loop(lambda run: ~run.finished & (run.passes < pause), iterate, run)


@jax.jit
def _judge(old: Run, new: Run, exact: Array) -> Run:
    """Fill in `new`'s verdicts."""
    model, orders, score = old.log_joint.model, old.orders, new.sums.score
    limits, begun = orders.limits, old.passes > 0
    heavy_enough = ~jnp.any(too_light(new.components.weights, limits.min_weight))
    if model.assignment == "stochastic":
        best, best_score, stale = _keep_best(old, new, begun & heavy_enough)
        settled = converged = (stale >= _PATIENCE) & (limits.tol > 0)
    else:
        best, best_score, stale = new.components, score, old.stale
        settled = has_settled(model, old.components, old.sums, new.components, new.sums, limits.tol)
        settled &= begun & (old.step != SEED_STEP) & heavy_enough
        converged = settled & (exact | ~orders.final | model.packed)
    reach = best_score + _REACH * jnp.abs(score - old.sums.score)
    hopeless = (old.passes >= _MIN_PASSES) & ~(reach >= orders.bar)
    return new._replace(
        passes=old.passes + 1,
        settled=settled,
        converged=converged,
        finished=converged | hopeless | (new.step >= limits.max_iter),
        best=best,
        best_score=best_score,
        stale=stale,
    )


def _survey_is_due(model: Model, step: Array) -> Array:
    """At steps 0, 4, 16, 64, ...: often while components move, and at a vanishing cost after."""
    due = jnp.any(step == jnp.array([0, *(4**power for power in range(1, 10))]))
    return due & model.seeks_girdles


def _keep_best(old: Run, new: Run, admissible: Array) -> tuple[Components, Array, Array]:
    """Stochastic EM wanders, so its result is its best iterate, and a sound one if any is."""
    is_first, score, degenerate = old.stale < 0, new.sums.score, new.components.degenerate
    alike = degenerate == old.best.degenerate
    gain = jnp.where(alike, score - old.best_score, jnp.where(degenerate, -jnp.inf, jnp.inf))
    gain = jnp.where(admissible, jnp.where(is_first, jnp.inf, gain), -jnp.inf)
    best, best_score = jax.tree.map(
        lambda a, b: jnp.where((gain > 0) | is_first, a, b),
        (new.components, score),
        (old.best, old.best_score),
    )
    return best, best_score, jnp.where(gain > old.orders.limits.tol, 0, old.stale + ~is_first)
