"""The EM loop: Sra and Karp's Algorithm 1, or for diametrical clusters their Algorithm 2.

A run is EM from one start. It maximises a score, which for a mixture is the mean log-likelihood up
to a constant. A pass is one E-step, with the M-step that follows. A final run reads the whole table
and may become the result, whereas a trial is a short run that tests a start. An exact M-step
maximises its objective, whereas a cheaper one may only increase it. `SEED_STEP` is the step before
the first iteration, which turns starting guesses or labels into fitted components.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from numpyro_watson.em.m_step import m_step, too_light
from numpyro_watson.em.model import Model, Stopping, has_settled
from numpyro_watson.families.components import Mixture
from numpyro_watson.families.steps import SEED_STEP, Stage, Sums
from numpyro_watson.runtime.host import branch, namespace, repeat, to_host
from numpyro_watson.tables.sources import AnyBlocks

_PATIENCE = 20  # stochastic EM stops after this many iterations with no better likelihood
# To save time, a run that scores below its rival, the best run so far, is abandoned unless _REACH
# more gains the size of its last would put it ahead by _LEAST_LEAD. Without that margin, a run that
# is converging to the rival's own optimum would never be abandoned.
_REACH, _LEAST_LEAD = 30, 1e-5
_MIN_PASSES = 3  # no run is abandoned before it has made this many
UNGRADED = np.int32(3)


class Solution(NamedTuple):
    """A mixture, with the score and the component sizes that an E-step found for it."""

    mixture: Mixture
    score: Array
    mass: Array  # (K,): each component's sum of sample weight × responsibility; they total one
    rows: Array  # (K,): each component's sum of responsibilities, ignoring the sample weights
    num_iter: Any
    converged: Any
    approximate: Array  # an iterative solver left an axis short of full accuracy
    # How search/ranking.py grades it, once its run has paused or ended
    flaw: Any
    merit: Any

    @classmethod
    def unscored(cls, mixture: Mixture, num_iter: int) -> "Solution":
        """Wrap a mixture that has had no E-step yet, giving it a score of −∞."""
        zeros = np.zeros(mixture.weights.shape, mixture.weights.dtype)
        score, no = zeros.dtype.type(-np.inf), np.False_
        fields: Any = score, zeros, zeros, np.int32(num_iter), no, no, UNGRADED, score
        return cls(mixture, *fields)

    @property
    def is_scored(self) -> Any:
        """Whether the mixture has been fitted, and has a finite score."""
        return (abs(self.score) < np.inf) & (self.num_iter >= 0)

    def take(self, slots: Any) -> "Solution":
        """Select or reorder the components. NumPy does it, unless they are traced."""
        whole, slots = to_host((self, slots))
        xp, chain = namespace(whole, slots), whole.mixture.chain
        taken = jax.tree.map(lambda leaf: xp.asarray(leaf)[slots] if leaf.ndim else leaf, whole)
        return taken._replace(mixture=taken.mixture._replace(chain=chain and chain.take(slots)))


class Run(NamedTuple):
    """The state of a run of EM, which can be paused between any two iterations."""

    # The run's settings
    key: Any
    stopping: Stopping
    is_final: Any  # a final run reads the whole table, and converges only after an exact M-step
    rival: Array  # the score to beat, or −∞ if the run is never to be abandoned
    # The result so far: the latest iterate, or under stochastic assignment the best one
    solution: Solution
    # The mixture for the next E-step, and what the M-step that made it reported
    mixture: Mixture
    distance: Any  # squared, from the previous mixture, in the Fisher metric
    plain: Any  # that mixture's axes, before momentum was added
    approximate: Any = np.False_
    exact: Any = np.False_
    # The run's progress
    passes: Any = np.int32(0)  # E-steps so far
    rises: Any = np.int32(0)  # of the score, in a row
    # Iterations since stochastic EM's best score last rose by more than tol, or −1 until some
    # iterate is admissible as the result.
    stale: Any = np.int32(-1)
    finished: Any = np.False_


def new_run(
    key: Array, stopping: Stopping, start: Solution, is_final: bool, rival: Any = None
) -> Run:
    """Return a run that begins at `start`, and continues from its count of iterations."""
    zero, loc = start.mass.dtype.type(0), start.mixture.components.loc
    rival = zero - np.inf if rival is None else rival
    return Run(key, stopping, np.bool_(is_final), rival, start, start.mixture, zero, loc)


def run_em(blocks: AnyBlocks, model: Model, run: Run, pause: Array) -> Run:
    """Iterate until the run is finished, or its total number of passes reaches `pause`."""
    # The form never changes within a run, so it is kept out of the loop's state. XLA would copy it
    # in each iteration, and on another thread, which slows a small table's fit by a quarter.
    form, family, labels = run.mixture.form, model.family, model.labels(len(run.mixture.weights))

    def iterate(run: Run) -> Run:
        run = _with_form(run, form)
        step = run.solution.num_iter + (run.passes > 0)
        sums, shares = model.label_law.e_step(blocks, family, labels, run.mixture, run.key, step)
        run, stage = _judge(model, run, sums, step)
        mixture, approximate, distance = branch(
            run.finished,
            lambda: (run.mixture, run.approximate, run.distance),
            lambda: m_step(blocks, model, run.mixture, shares, sums, stage),
        )
        # Momentum halves a slow trial's passes. It can lower the score, so a final run has none.
        ahead = partial(family.with_momentum, mixture, run.plain, run.rises)
        run = run._replace(plain=mixture.components.loc, approximate=approximate, distance=distance)
        return _with_form(run._replace(mixture=branch(run.is_final, lambda: mixture, ahead)), None)

    def goes_on(run: Run) -> Array:
        return ~run.finished & (run.passes < pause)

    return _with_form(repeat(goes_on, iterate, _with_form(run, None)), form)


def _with_form(run: Run, form: Any) -> Run:
    solution = run.solution._replace(mixture=run.solution.mixture._replace(form=form))
    return run._replace(solution=solution, mixture=run.mixture._replace(form=form))


def is_degenerate(model: Model, mixture: Mixture) -> Array:
    """Return whether a component of positive weight has collapsed, with κ at its limit."""
    return (model.family.is_degenerate(mixture.components.kappa) & (mixture.weights > 0)).any()


@jax.jit
def _judge(model: Model, run: Run, sums: Sums, step: Array) -> tuple[Run, Stage]:
    """Record an E-step, and decide whether the run is over and whether its next M-step is exact."""
    old, (max_iter, tol, min_weight) = run.solution, run.stopping
    new = Solution(run.mixture, *sums[:3], step, old.converged, run.approximate, *old[-2:])
    # An iterate is admissible as the result if one of this run's M-steps made it, and none of its
    # components is still to be dropped for low weight.
    is_admissible = (run.passes > 0) & ~jnp.any(too_light(model, run.mixture.weights, min_weight))
    stale = run.stale
    if model.label_law.assignment == "stochastic":
        new, stale = _better(model, run, new, is_admissible)
        settled = converged = (stale >= _PATIENCE) & (tol > 0)
    else:
        scores, moved = (old.score, sums.score), sums.rows - old.rows
        settled = has_settled(model, run.mixture, scores, moved, run.distance, tol)
        settled &= is_admissible & (step > 0)
        converged = settled & (run.exact | ~run.is_final | model.family.is_always_exact)

    reach = new.score + _REACH * jnp.abs(sums.score - old.score)
    can_win = reach >= run.rival + _LEAST_LEAD * model.family.score_unit
    can_win |= new.score >= run.rival  # a run that ties may become the result, so must converge
    is_hopeless = (run.passes >= _MIN_PASSES) & ~can_win
    is_last = step + 1 >= max_iter
    exact = run.is_final & (settled | is_last | (step == SEED_STEP))
    return run._replace(
        solution=new._replace(num_iter=step, converged=converged),
        exact=exact,
        passes=run.passes + 1,
        rises=(run.rises + 1) * (sums.score > old.score),
        stale=stale,
        finished=converged | is_hopeless | (step >= max_iter),
    ), Stage(step, exact, is_last, min_weight)


def _better(model: Model, run: Run, new: Solution, is_admissible: Array) -> tuple[Solution, Array]:
    """Return stochastic EM's best iterate so far, and the new value of `Run.stale`.

    Stochastic EM keeps fluctuating, so its result is its best iterate and not its last. An iterate
    that is not degenerate beats one that is, whatever their scores.
    """
    old, is_first = run.solution, run.stale < 0
    degenerate = is_degenerate(model, new.mixture)
    alike = degenerate == is_degenerate(model, old.mixture)
    gain = jnp.where(alike, new.score - old.score, jnp.where(degenerate, -jnp.inf, jnp.inf))
    gain = jnp.where(is_admissible, jnp.where(is_first, jnp.inf, gain), -jnp.inf)
    best = lax.cond((gain > 0) | is_first, lambda: new, lambda: old)
    return best, jnp.where(gain > run.stopping.tol, 0, run.stale + ~is_first)
