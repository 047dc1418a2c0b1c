"""Runs a search in short stretches, between which Python can show progress and notice Ctrl-C."""

from typing import Any

import jax
import numpy as np
from jax.custom_batching import sequential_vmap
from tqdm.auto import tqdm

from numpyro_watson.inputs.checks import is_traced
from numpyro_watson.runtime.host import to_host
from numpyro_watson.search.stages import Plan, Search, advance, best_so_far
from numpyro_watson.tables.chunks import Stream
from numpyro_watson.tables.sources import AnyBlocks

# In multiplications, about half a second's worth. It is no measured time, because hosts that share
# a table must all pause at the same points.
_STRETCH = 1e9
_PASS_OVERHEAD = 2e5


class FitInterrupted(KeyboardInterrupt):
    """Ctrl-C stopped a fit.

    Attributes:
        fit: the best result so far, which can be passed as ``init``, or None if there is none yet.
            If starts were still being tried, its scores are estimates from a sample of the rows.

    >>> from numpyro_watson import fit_mixture
    >>> x = [[1.0, 0.1], [-1.0, 0.1], [2.0, 0.0], [0.1, 1.0], [0.0, -3.0]]
    >>> try:
    ...     fit = fit_mixture(jax.random.key(0), x, 2)
    ... except FitInterrupted as stop:
    ...     fit = stop.fit
    """

    def __init__(self, fit: Any) -> None:
        super().__init__("the best fit so far is this exception's `fit`" if fit else "no fit yet")
        self.fit = fit

    def __reduce__(self) -> tuple:
        return type(self), (self.fit,)


def run_search(
    blocks: AnyBlocks,
    plan: Plan,
    search: Search,
    pass_size: float,
    progress_bar: bool,
) -> tuple[Search, bool]:
    """The finished search, or its last state and True if it was interrupted."""
    if is_traced(search):
        return _all_at_once(blocks, plan, search), False
    allowance = _STRETCH / (pass_size + _PASS_OVERHEAD)
    final_cost = 1 if plan.table_size is None else float(plan.table_size)
    with tqdm(desc="compiling", unit=" iterations", disable=not progress_bar) as bar:
        try:
            while not search.done:
                if not isinstance(blocks, Stream):
                    moved = _stretch(blocks, plan, search, allowance, final_cost)
                elif search.run.is_final:
                    moved = _stretch(blocks, plan, search, 1, 1)
                else:
                    moved = _stretch(blocks.sample, plan, search, allowance, 0)
                search = jax.block_until_ready(moved)
                if progress_bar:
                    _show(bar, plan, search)
        except KeyboardInterrupt:
            return search, True
    return search, False


def _stretch(
    blocks: AnyBlocks, plan: Plan, search: Search, allowance: float = np.inf, final_cost: float = 1
) -> Search:
    costs = np.float32(allowance), np.float32(final_cost)
    return blocks.run(advance, len(plan.active), plan, search, *costs, iterates=True)


def _all_at_once(blocks: AnyBlocks, plan: Plan, search: Search) -> Search:
    """On CPU a ``vmap`` takes its searches in turn.

    In step, each would take every branch that any takes, and run for as long as the slowest.
    """
    if jax.default_backend() != "cpu" or blocks.layout.mesh is not None:
        return _stretch(blocks, plan, search)
    return sequential_vmap(lambda *state: _stretch(*state))(blocks, plan, search)


def _show(bar: Any, plan: Plan, search: Search) -> None:
    is_final = search.run.is_final
    bar.set_description("all rows" if is_final else f"trial {search.num_trials}", refresh=False)
    solution = best_so_far(to_host(search.without_key)) if search.done else search.run.solution
    name, score = plan.model.family.report(float(solution.score))
    if np.isfinite(score):
        bar.set_postfix_str(f"{name} {score:.7g}", refresh=False)
    bar.update(int(search.passes) - bar.n)
