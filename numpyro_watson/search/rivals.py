"""Whether a sample of the rows is too small to tell the best optima apart.

Real tables seldom follow the model, and have optima that explain quite different rows about equally
well. The sample then ranks them by chance, and may lack the best one altogether.
"""

import jax.numpy as jnp
from jax import Array, lax

from numpyro_watson.em.assignment import column_max
from numpyro_watson.families.components import Mixture
from numpyro_watson.families.steps import Steps
from numpyro_watson.search.leaders import Entry, best_place
from numpyro_watson.tables.blocks import Block, Blocks

_STANDARD_ERRORS = 3.0  # a trial that is behind by more than these has lost
# Two runs on the way to one optimum are close too. But their rows' log-densities then differ with a
# deviation below this, since the run that is behind is so by half its square.
_DISTINCT = 0.2


def has_rival(family: Steps, sample: Blocks, leaders: Entry) -> Array:
    """Whether a leader at another optimum is behind the best by no more than chance."""

    def moments(block: Block) -> Array:
        def scores(mixture: Mixture) -> Array:
            logits, _ = family.screen(mixture.components, jnp.log(mixture.weights), block.rows)
            return column_max(logits) / family.score_unit

        each = lax.map(scores, leaders.solution.mixture)
        lead = jnp.where(block.weight > 0, each[best] - each, 0)
        return jnp.stack([lead, lead**2, block.weight * lead**2]) @ block.weight  # of paired rows

    best = best_place(leaders.flaw, leaders.merit)
    mean, square, variance_of_mean = sample.sum(moments)
    gap = (leaders.merit[best] - leaders.merit) / family.score_unit
    is_close = gap**2 < _STANDARD_ERRORS**2 * variance_of_mean
    is_distinct = square - mean**2 > _DISTINCT**2
    return jnp.any(is_close & is_distinct & (leaders.flaw == leaders.flaw[best]))
