"""The rows on which starts are tried: one from each of many equal strata of the table.

The choice depends on the key and on the rows' order and weights alone, so a table has the same
sample however it is stored or divided. The exception is a sparse table under a traced key.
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

# From a number that this part of a table holds: its sum over the earlier parts, over those and this
# one, and over all.
RunningTotal = Callable[[Any], tuple[Any, Any, Any]]
_ONE_PART = partial(running_total, axes=())


class Sample(NamedTuple):
    """Which rows to take."""

    jitter: Any  # (size,): where in its stratum each row lies, from 0 to 1

    @classmethod
    def draw(cls, key: Array, num_rows: int, wanted: int) -> "Sample | None":
        """The `wanted` rows in whole blocks, or None if the table is hardly larger than that."""
        size = BLOCK_ROWS * -(-wanted // BLOCK_ROWS)
        if num_rows <= 2 * size:
            return None
        with jax.ensure_compile_time_eval():
            words = concrete(jax.random.key_data(key))
        # A multiplicative hash of the key for each row. A call of jax.random would need compiling.
        shift, *factors = np.random.default_rng(0).integers(
            2**32, size=(1 + len(words), size), dtype=np.uint32
        )
        bits = shift + sum(word * (f | 1) for word, f in zip(words, factors, strict=True))
        return cls((bits >> 8).astype(float) * 2.0**-24)

    def pick(
        self,
        share: Any,
        num_counted: Any,
        is_even: bool = False,
        running: RunningTotal = _ONE_PART,
    ) -> tuple[Any, Any, Any]:
        """For a part of a table, whose rows have these shares of the weight.

        `is_even` says that all the table's `num_counted` rows have one weight.

        Returns:
            Each stratum's row, its relative weight, and whether it lies in this part at all.
        """
        xp, size = namespace(self, share), len(self.jitter)
        if is_even:  # in whole numbers as far as can be, since float32 cannot count a long table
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
        # A heavy row may fill several strata. It is kept once, at its share over its chance.
        own, is_new = share[picked], xp.diff(xp.where(is_here, picked, -1), prepend=-1) != 0
        presence = xp.where(own > 0, xp.minimum(size * _chances(own, num_counted), 1), 1)
        return picked, xp.where(is_here & is_new, own / presence, 0), is_here


def _chances(share: Any, num_counted: Any) -> Any:
    """Each row's part of [0, 1). Half is dealt evenly, lest a few heavy rows fill the sample."""
    return (share + (share > 0).astype(share.dtype) / num_counted) / 2
