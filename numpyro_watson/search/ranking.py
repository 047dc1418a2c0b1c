"""Ranks runs of EM: first by their flaws, and then by their scores, less any gain from chance."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from numpyro_watson.em.loop import UNGRADED, Solution, is_degenerate
from numpyro_watson.em.model import Model
from numpyro_watson.runtime.host import branch, namespace, to_host

# The flaws, from least to greatest, and all less than `UNGRADED`. A spurious fit has a component
# with too few rows to trust. A degenerate fit has one that has collapsed, with κ at its limit.
FLAWLESS, SPURIOUS, DEGENERATE = map(np.int32, range(3))
_SAME_AXIS = 0.98  # a cosine, of 11°


def graded(model: Model, solution: Solution) -> Solution:
    """Fill in a solution's `flaw` and `merit`."""
    is_spurious, penalty = model.family.overfit(solution.mixture, solution.rows)
    is_spurious = jnp.any(is_spurious & model.is_component(len(is_spurious)))
    flaw = jnp.where(is_degenerate(model, solution.mixture), DEGENERATE, is_spurious * SPURIOUS)
    merit = solution.score - penalty / jnp.maximum(jnp.sum(solution.rows), 1)
    return solution._replace(flaw=jnp.where(solution.is_scored, flaw, UNGRADED), merit=merit)


def beats(one: Solution, other: Solution, margin: Any = 0) -> Any:
    return (one.flaw < other.flaw) | (one.flaw == other.flaw) & (one.merit > other.merit + margin)


def score_to_beat(best: Solution) -> Any:
    """Return the score that another run needs to win. Any score can beat a flawed fit."""
    return namespace(best.merit).where(best.flaw == FLAWLESS, best.merit, -np.inf)


def better(old: Solution, new: Solution) -> Solution:
    return branch(beats(new, old), lambda: new, lambda: old)


def runner_up(model: Model, best: Solution, second: Solution, new: Solution) -> Solution:
    """Return the best of the three runs whose optimum is not the winner's."""
    best, other = branch(beats(new, best), lambda: (new, best), lambda: (best, new))
    one, two = to_host((best.mixture, other.mixture))
    own, others = (model.family.as_given(each.components.loc) for each in (one, two))
    nearest = (abs(own @ others.conj().T) * (two.weights > 0)).max(axis=1)
    is_apart = ((nearest < _SAME_AXIS) & (one.weights > 0)).any()
    return branch(is_apart, lambda: better(second, other), lambda: second)
