"""The rows on which starts are tried: one from each of many equal strata of the table.

The choice depends on the rows' order and weights alone, so a table has the same sample however it
is stored or divided.
"""

from typing import Any

import numpy as np

from numpyro_watson.tables.blocks import BLOCK_ROWS

_ROWS_PER_AXIS = 400, 1000  # the least and the most
_ROWS_PER_DIM = 2


def rows_for_an_axis(dim: int) -> int:
    """Enough to find a cluster's axis."""
    return int(np.clip(_ROWS_PER_DIM * dim, *_ROWS_PER_AXIS))


def sample_size(num_rows: int, wanted: int) -> int:
    """The `wanted` rows in whole blocks, or 0 if the table is hardly larger than that."""
    size = BLOCK_ROWS * -(-wanted // BLOCK_ROWS)
    return size if num_rows > 2 * size else 0


def levels(size: int) -> np.ndarray:
    """Rising numbers in [0, 1). Their jitter keeps the sample from aliasing a periodic table."""
    return (np.arange(size) + np.random.default_rng(0).random(size)) / size


def chances(share: Any, num_counted: Any) -> Any:
    """Each row's part of [0, 1), given its `share` of the weight.

    Half is dealt evenly, so that a few heavy rows cannot fill the sample.
    """
    return (share + (share > 0).astype(share.dtype) / num_counted) / 2


def sample_weights(xp: Any, share: Any, num_counted: Any, picked: Any) -> Any:
    """Relative weights of the `picked` rows, whose shares these are. Repeats get none."""
    is_new = xp.diff(picked, prepend=-1) != 0
    presence = xp.minimum(len(picked) * chances(share, num_counted), 1)
    return xp.where(is_new & (share > 0), share / xp.where(share > 0, presence, 1), 0)


def pick_evenly(num_rows: int, size: int) -> np.ndarray:
    """The sample's rows, if all have one weight."""
    return (levels(size) * num_rows).astype(int)


def pick_on_host(
    share: np.ndarray, num_counted: int, size: int, before: float = 0.0
) -> tuple[np.ndarray, np.ndarray, float]:
    """The sample's rows among these, their relative weights, and `before` for the rows to come."""
    cumulative = before + np.cumsum(chances(share, num_counted), dtype=float)
    wanted = levels(size)
    picked = np.searchsorted(cumulative, wanted, side="right")
    mine = (wanted >= before) & (picked < len(share))
    picked = np.where(mine, picked, -1)
    weight = sample_weights(np, share[picked], num_counted, picked)
    return picked[mine], weight[mine], cumulative[-1]
