"""A test of whether a sample of the rows is too small to rank the best optima found on it.

Real tables seldom follow the model, and have optima that explain quite different rows about equally
well. A sample then ranks those optima by chance, and may lack the best one altogether.

The test compares the leaders, the few best runs of EM on the sample. Leaders are ranked by their
flaw, a grade of how untrustworthy the fit is, and then by their merit, a penalised mean
log-likelihood.
"""

import jax.numpy as jnp
from jax import Array, lax

from numpyro_watson.em.assignment import column_max
from numpyro_watson.families.components import Mixture
from numpyro_watson.families.steps import Steps
from numpyro_watson.search.leaders import Entry, best_place
from numpyro_watson.tables.blocks import Block, Blocks

_STANDARD_ERRORS = 3.0  # a leader that is behind by more than this many has clearly lost
# Two runs that are converging to one optimum are close in merit too, but are not rivals. Let σ be
# the standard deviation over rows of the difference between their log-densities. The run that is
# behind is then behind by about σ²/2, so it can be close only if σ is small. Two leaders count as
# different optima if σ exceeds this value.
_DISTINCT = 0.2


def has_rival(family: Steps, sample: Blocks, leaders: Entry) -> Array:
    """Return whether a leader at another optimum trails the best by no more than chance explains.

    Only leaders with the same flaw as the best count. The standard error comes from paired
    differences, row by row, in the largest log(weight × density) among a mixture's components.
    """

    def moments(block: Block) -> Array:
        def scores(mixture: Mixture) -> Array:
            logits, _ = family.screen(mixture.components, jnp.log(mixture.weights), block.rows)
            return column_max(logits) / family.score_unit

        each = lax.map(scores, leaders.solution.mixture)
        lead = jnp.where(block.weight > 0, each[best] - each, 0)
        # The differences' mean and mean square, and the variance of their mean if it is truly zero.
        return jnp.stack([lead, lead**2, block.weight * lead**2]) @ block.weight

    best = best_place(leaders.flaw, leaders.merit)
    mean, square, variance_of_mean = sample.sum(moments)
    gap = (leaders.merit[best] - leaders.merit) / family.score_unit
    is_close = gap**2 < _STANDARD_ERRORS**2 * variance_of_mean
    is_distinct = square - mean**2 > _DISTINCT**2
    return jnp.any(is_close & is_distinct & (leaders.flaw == leaders.flaw[best]))
