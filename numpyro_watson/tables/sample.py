"""Chooses the sample, the rows of a long table on which EM's starting points are tried.

The sample is stratified: the rows are divided, in order, into strata of equal probability, and one
row is drawn from each. The choice depends only on the random key and on the rows' order and
weights, so a table has the same sample however it is stored or divided. The exception is a sparse
table under a traced key, whose sample does not depend on the key.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from numpyro_watson.inputs.arrays import concrete
from numpyro_watson.runtime.host import namespace
from numpyro_watson.tables.blocks import BLOCK_ROWS, running_total

# A table may be read in parts, such as one for each device. Given this part's value of some
# quantity, a RunningTotal returns the sums over the earlier parts, over those and this one, and
# over all parts.
RunningTotal = Callable[[Any], tuple[Any, Any, Any]]
_ONE_PART = partial(running_total, axes=())


class Sample(NamedTuple):
    """The random numbers that decide which row is drawn from each stratum."""

    jitter: Any  # (size,): the position of the draw within each stratum, from 0 to 1

    @classmethod
    def draw(cls, key: Array, num_rows: int, wanted: int) -> "Sample | None":
        """Draw a sample of `wanted` rows, rounded up to a multiple of `BLOCK_ROWS`.

        Sampling would save little on a table of up to twice that size, so the result is then None.
        """
        size = BLOCK_ROWS * -(-wanted // BLOCK_ROWS)
        if num_rows <= 2 * size:
            return None
        with jax.ensure_compile_time_eval():
            jitter = jax.random.uniform(jax.random.fold_in(key, 1), (size,), np.float32)
        return cls(concrete(jitter))

    def pick(
        self,
        share: Any,
        num_counted: Any,
        is_even: bool = False,
        running: RunningTotal = _ONE_PART,
    ) -> tuple[Any, Any, Any]:
        """Find the sampled rows that lie in one part of a table.

        Args:
            share: the weights of this part's rows, as fractions of the whole table's weight.
            num_counted: the number of rows of positive weight in the whole table.
            is_even: whether all the table's rows have the same weight.
            running: sums a quantity over the table's parts. By default there is one part.

        Returns:
            Three arrays with an entry for each stratum: the index of its row within this part, that
            row's unnormalised weight in the sample, and whether the row lies in this part at all.
        """
        xp, size = namespace(self, share), len(self.jitter)
        if is_even:  # use integers where possible, since float32 cannot index a long table exactly
            first, fraction = np.divmod(np.arange(size) * num_counted, size)
            offset = ((fraction + self.jitter * float(num_counted)) / size).astype(int)
            picked = xp.minimum(first + offset, num_counted - 1) - running(len(share))[0]
            is_here = (picked >= 0) & (picked < len(share))
        else:
            cumulative = xp.cumsum(_chances(share, num_counted))
            before, after, whole = running(cumulative[-1])
            targets = ((np.arange(size) + self.jitter) / size).astype(share.dtype) * whole
            picked = xp.searchsorted(cumulative, targets - before, side="right")
            is_here = (before <= targets) & (targets < after)
        picked = xp.clip(picked, 0, len(share) - 1)
        if is_even:
            return picked, is_here.astype(share.dtype), is_here
        # A heavily weighted row may be drawn in several strata, but is kept only once. Each row's
        # weight is divided by its expected number of draws, capped at one, which stands for its
        # inclusion probability.
        own, is_new = share[picked], xp.diff(xp.where(is_here, picked, -1), prepend=-1) != 0
        presence = xp.where(own > 0, xp.minimum(size * _chances(own, num_counted), 1), 1)
        return picked, xp.where(is_here & is_new, own / presence, 0), is_here


def _chances(share: Any, num_counted: Any) -> Any:
    """Return each row's sampling probability, given its fraction `share` of the total weight.

    Sampling by weight alone would let a few heavy rows fill the sample, so half of the probability
    is divided equally among the rows of positive weight.
    """
    return (share + (share > 0).astype(share.dtype) / num_counted) / 2
