"""Runs a search in short stretches, between which Python can show progress and notice Ctrl-C.

A stretch is one call of the compiled search, which returns after a set amount of work. Work is
counted in passes, or iterations of EM. The search first makes trials, short runs on a sample of the
rows, and then final runs on all the rows.
"""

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

# Hosts that share a table must all pause at the same points, so a stretch is measured in
# multiplications and not by the clock. This many take about half a second.
_STRETCH = 1e9
_PASS_OVERHEAD = 2e5  # the fixed cost of a pass, in multiplications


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
    """Run the search until it is done, or until the user presses Ctrl-C.

    `pass_size` is the number of multiplications in one pass over the sample.

    Returns:
        The last state of the search, and whether it was interrupted.
    """
    if is_traced(search):
        return _all_at_once(blocks, plan, search), False
    allowance = _STRETCH / (pass_size + _PASS_OVERHEAD)
    final_cost = 1 if plan.table_size is None else float(plan.table_size)
    with tqdm(desc="compiling", unit=" iterations", disable=not progress_bar) as bar:
        try:
            while not search.done:
                # A Stream is read in chunks from Python, so its final runs go one pass at a time.
                # Its sample is in memory, so its trials run in compiled stretches.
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
    """Advance the search by up to `allowance` passes over the sample; by default, to its end."""
    costs = np.float32(allowance), np.float32(final_cost)
    return blocks.run(advance, len(plan.active), plan, search, *costs, iterates=True)


def _all_at_once(blocks: AnyBlocks, plan: Plan, search: Search) -> Search:
    """Run the whole search with no pauses, as is necessary under ``jit`` or ``vmap``.

    If the searches of a ``vmap`` ran in lockstep, each would execute every branch that any of them
    takes, and would run for as long as the slowest. On CPU they therefore run one after another,
    unless the table is sharded.
    """
    if jax.default_backend() != "cpu" or blocks.layout.mesh is not None:
        return _stretch(blocks, plan, search)
    return sequential_vmap(lambda *state: _stretch(*state))(blocks, plan, search)


def _show(bar: Any, plan: Plan, search: Search) -> None:
    """Update the progress bar with the current run, its score and the passes made so far."""
    is_final = search.run.is_final
    bar.set_description("all rows" if is_final else f"trial {search.num_trials}", refresh=False)
    solution = best_so_far(to_host(search.without_key)) if search.done else search.run.solution
    name, score = plan.model.family.report(float(solution.score))
    if np.isfinite(score):
        bar.set_postfix_str(f"{name} {score:.7g}", refresh=False)
    bar.update(int(search.passes) - bar.n)
