"""Ranks runs of EM: first by their flaws, and then by their scores, less any gain from chance."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from numpyro_watson.em.loop import Solution, is_degenerate
from numpyro_watson.em.model import Model
from numpyro_watson.runtime.control import branch
from numpyro_watson.runtime.host import namespace, to_host

# The flaws, from least to greatest. A spurious fit has a component with too few rows to trust. A
# degenerate fit has one that has collapsed, with κ at its limit. An absent fit has no score.
FLAWLESS, SPURIOUS, DEGENERATE, ABSENT = map(np.int32, range(4))
_SAME_AXIS = 0.98  # a cosine, of 11°


class Graded(NamedTuple):
    solution: Solution
    flaw: Any
    merit: Any

    @classmethod
    def of(cls, model: Model, solution: Solution) -> "Graded":
        is_spurious, penalty = model.family.overfit(solution.mixture, solution.rows)
        is_spurious = jnp.any(is_spurious & model.is_component(len(is_spurious)))
        flaw = jnp.where(is_degenerate(model, solution.mixture), DEGENERATE, is_spurious * SPURIOUS)
        merit = solution.score - penalty / jnp.maximum(jnp.sum(solution.rows), 1)
        return cls(solution, jnp.where(solution.is_scored, flaw, ABSENT), merit)

    @classmethod
    def absent(cls, like: Solution) -> "Graded":
        return cls(like, ABSENT, like.mass.dtype.type(-np.inf))

    def beats(self, other: "Graded", margin: Any = 0) -> Any:
        is_ahead = (self.flaw == other.flaw) & (self.merit > other.merit + margin)
        return (self.flaw < other.flaw) | is_ahead

    @property
    def bar(self) -> Any:
        """The score that another run needs to win. Any score can beat a flawed fit."""
        return namespace(self.merit).where(self.flaw == FLAWLESS, self.merit, -np.inf)


def better(old: Graded, new: Graded) -> Graded:
    return branch(new.beats(old), lambda: new, lambda: old)


def best_two(model: Model, best: Graded, second: Graded, new: Graded) -> tuple[Graded, Graded]:
    """Return the best of the three runs, and the next best that has another optimum."""
    best, other = branch(new.beats(best), lambda: (new, best), lambda: (best, new))
    one, two = to_host((best.solution.mixture, other.solution.mixture))
    own, others = (model.family.as_given(each.components.loc) for each in (one, two))
    nearest = (abs(own @ others.conj().T) * (two.weights > 0)).max(axis=1)
    is_apart = ((nearest < _SAME_AXIS) & (one.weights > 0)).any()
    return best, branch(is_apart, lambda: better(second, other), lambda: second)
