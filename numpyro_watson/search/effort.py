"""How widely the search looks, by default.

A few components often overlap, and have optima that differ in all of them and by little. Only many
restarts find those, and only runs that converge can rank them. Many components have mistakes that
are local, and a few short swaps mend many at once. So the effort falls quickly above ten. The
constants were set on the tables of benchmarks/hit_rate.py and benchmarks/many_components.py.
"""

from typing import Any, NamedTuple

import numpy as np

from numpyro_watson.runtime.programs import Work

_FEW_COMPONENTS = 10
# A small sample ranks close optima by chance, so that of a few components is as large as is cheap:
# up to this many rows, and this many multiplications for each axis.
_AMPLE_ROWS, _AMPLE_WORK = 24_576, 2**21
# A trial's tolerance, in log-likelihood for each row: with few components, and for each column with
# many, whose gains grow with the columns.
_FINE_TOL, _COARSE_TOL = 1e-6, 3e-4
_SAME_OPTIMUM = 1e-4  # in the same unit
_ROWS_FOR_RIVALS = 100  # in a component. With far fewer, rival optima are many, and mere chance


class Effort(NamedTuple):
    """These are arrays, so that new values compile nothing."""

    num_restarts: Any
    num_ties: Any  # restarts end early once this many more have reached the best one's optimum
    num_swaps: Any  # that may fail in a row
    most_steps: Any  # in a trial
    overshoot: Any  # the most components that a round adds and then removes
    swaps_per_miss: Any  # added to `num_swaps` for each sign that the table has rival optima
    tol: Any  # a trial's
    least_gain: Any  # a round fails if it gains less
    noise: Any  # from 0 to 1, in the choice of components to remove
    spread: Any


class Asked(NamedTuple):
    """The user's options for the search, where None takes the default."""

    num_restarts: int | None
    num_swaps: int | None
    spread: bool  # whether new components go where the rows are explained worst

    def effort(self, size: int, background: bool, num_rows: int, dim: int) -> Effort:
        few = min(_FEW_COMPONENTS / size, 1)
        restarts = self.num_restarts or max(np.clip(3 * size, 16, 30) * few**4, 1)
        # With many columns a row holds on to its component, so runs are short and optima many.
        swaps = max(6 * few**4, np.log2(dim) / 2 - 2, 2)
        further = 3 * few**4 * min(num_rows / size / _ROWS_FOR_RIVALS, 1) ** 3
        if self.num_swaps is not None or size + background == 1:
            swaps, further = self.num_swaps or 0, 0
        care = np.clip(swaps / 8, 1, 12)  # a long search ends among optima that differ by little
        steps, overshoot = max(200 * few**3, 9 + care), num_spare(size) * (swaps > 0)
        counts = restarts, self.num_restarts or 3, swaps, steps, overshoot
        tol = _FINE_TOL ** (few**3) * (_COARSE_TOL * dim / care) ** (1 - few**3)
        levels = further, tol, max(tol / 10, _SAME_OPTIMUM), max(few**2, (care - 1) / 110)
        numbers = [*(np.int32(min(count, 2**24)) for count in counts), *map(np.float32, levels)]
        return Effort._make([*numbers, np.bool_(self.spread)])


def num_spare(size: int) -> int:
    """Return the most components by which a round overshoots `size`."""
    return max(-(-size // 5), 2)


def sample_rows(size: int, rows_for_each: int, row_cost: float) -> int:
    """Return the rows that trials should read, given those that one component needs."""
    ample = min(_AMPLE_ROWS, _AMPLE_WORK / Work(1, row_cost).multiplications)
    return max(size * rows_for_each, int(ample * min(_FEW_COMPONENTS / size, 1) ** 2))
