"""The EM loop (Sra and Karp, Algorithm 1), which also runs diametrical clustering."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from numpyro_watson.fit.axes import Effort
from numpyro_watson.fit.blocks import Blocks
from numpyro_watson.fit.e_step import Sums, e_step, label_step
from numpyro_watson.fit.m_step import drop_light, m_step, too_light
from numpyro_watson.fit.model import MAX_GIRDLE_SEARCH_DIM, Components, Limits, Model
from numpyro_watson.fit.stopping import has_settled

SEED_STEP = -1  # the M-step that turns seeds or labels into components is not an iteration
_MIN_GIRDLE_ROWS_PER_DIM = 2
_PATIENCE = 20  # stochastic EM stops after this many iterations with no better likelihood


class Run(NamedTuple):
    """A run of EM, which can be taken up again."""

    components: Components
    score: Array
    step: Array
    converged: Array
    girdles_allowed: Array
    flaw: Array  # 0 if sound, 1 if a girdle has too few rows to be believed, 2 if degenerate


def new_run(components: Components, step: int, girdles_allowed: Array) -> Run:
    """A run that has not begun."""
    lowest = jnp.array(-jnp.inf, components.kappa.dtype)
    return Run(components, lowest, jnp.int32(step), jnp.bool(False), girdles_allowed, jnp.int32(0))


class _State(NamedTuple):
    components: Components
    sums: Sums
    step: Array
    settled: Array  # the last iteration changed the score by less than tol
    converged: Array
    best: Components  # the result so far: the latest, except under stochastic assignment
    best_score: Array
    stale: Array  # iterations since the best score last rose by tol


def run_em(
    key: Array,
    model: Model,
    blocks: Blocks,
    run: Run,
    limits: Limits,
    shares: Array | None,
    *,
    final: Array,
    labels: Array | None = None,
) -> tuple[Run, Array | None]:
    """Iterate until the score settles or the step count reaches ``limits.max_iter``.

    A `final` run converges only on an exact M-step. `shares` is scratch space, and is handed back.
    """
    stochastic = model.assignment == "stochastic"

    def iterate(state: _State) -> _State:
        is_seed, is_last = state.step == SEED_STEP, state.step + 1 >= limits.max_iter
        exact = (final & (state.settled | is_last)) | (is_seed & (labels is not None))
        effort = Effort(survey=exact | _survey_is_due(model, state.step + 1), polish=exact)
        new = m_step(
            model, blocks, state.sums, state.components, effort, run.girdles_allowed, is_seed
        )
        new = drop_light(new, limits.min_weight, all_at_once=is_last)
        sums = e_step(
            jax.random.fold_in(key, state.step + 2), model, blocks, new, state.sums.shares
        )
        heavy_enough = ~jnp.any(too_light(new.weights, limits.min_weight))

        if stochastic:
            best, best_score, stale = _keep_best(state, new, sums.score, heavy_enough, limits.tol)
            settled = converged = (stale >= _PATIENCE) & (limits.tol > 0)
        else:
            best, best_score, stale = new, sums.score, state.stale
            settled = (
                ~is_seed
                & heavy_enough
                & has_settled(model, state.components, state.sums, new, sums, limits.tol)
            )
            converged = settled & (exact | ~final | (blocks.outer is not None))
        return _State(new, sums, state.step + 1, settled, converged, best, best_score, stale)

    if labels is None:
        sums = e_step(jax.random.fold_in(key, 0), model, blocks, run.components, shares)
    else:
        sums = label_step(blocks, labels, run.components.loc, shares)
    no = jnp.bool(False)
    state = lax.while_loop(
        lambda state: ~state.converged & (state.step < limits.max_iter),
        iterate,
        _State(run.components, sums, run.step, no, no, run.components, sums.score, jnp.int32(-1)),
    )
    flaw = _flaw(model, state.best, state.sums.rows)
    run = Run(state.best, state.best_score, state.step, state.converged, run.girdles_allowed, flaw)
    return run, state.sums.shares


def _flaw(model: Model, components: Components, rows: Array) -> Array:
    """Among many rows, some p lie close to a hyperplane by chance, and make a spurious girdle."""
    few_rows = (rows < _MIN_GIRDLE_ROWS_PER_DIM * model.dim) & (components.weights < 1)
    spurious = jnp.any(few_rows & (components.kappa < 0))
    return jnp.where(components.degenerate, 2, spurious).astype(jnp.int32)


def _survey_is_due(model: Model, step: Array) -> Array:
    """At steps 0, 4, 16, 64, ...: often while components move, and at a vanishing cost after."""
    due = jnp.isin(step, jnp.array([0, *(4**power for power in range(1, 10))]))
    return due & (model.dim <= MAX_GIRDLE_SEARCH_DIM)


def _keep_best(
    state: _State, new: Components, score: Array, admissible: Array, tol: Array
) -> tuple[Components, Array, Array]:
    """Stochastic EM wanders, so its result is its best iterate, and a sound one if any is."""
    is_first = state.stale < 0
    alike = new.degenerate == state.best.degenerate
    gain = jnp.where(alike, score - state.best_score, jnp.where(new.degenerate, -jnp.inf, jnp.inf))
    gain = jnp.where(admissible, jnp.where(is_first, jnp.inf, gain), -jnp.inf)
    best, best_score = jax.tree.map(
        lambda a, b: jnp.where(gain > 0, a, b), (new, score), (state.best, state.best_score)
    )
    return best, best_score, jnp.where(gain > tol, 0, state.stale + ~is_first)
