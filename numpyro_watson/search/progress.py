"""Runs a search in short stretches, between which Python can show progress and notice Ctrl-C."""

from typing import Any

import jax
import numpy as np
from tqdm.auto import tqdm

from numpyro_watson.inputs.checks import is_traced
from numpyro_watson.search.stages import Rules, Search, advance
from numpyro_watson.special.kummer import log_ring_area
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
    rules: Rules,
    search: Search,
    pass_size: float,
    final_cost: float,
    progress_bar: bool,
) -> tuple[Search, bool]:
    """The finished search, or its last state and True if it was interrupted."""

    def stretch(blocks: AnyBlocks, allowance: float, final_cost: float) -> Search:
        return blocks.run(advance, rules, search, np.float32(allowance), np.float32(final_cost))

    if is_traced(search):
        return stretch(blocks, np.inf, final_cost), False
    allowance = _STRETCH / (pass_size + _PASS_OVERHEAD)
    with tqdm(desc="compiling", unit=" iterations", disable=not progress_bar) as bar:
        try:
            while not search.done:
                if not isinstance(blocks, Stream):
                    search = jax.block_until_ready(stretch(blocks, allowance, final_cost))
                elif search.run.orders.final:
                    search = stretch(blocks, 1, 1)
                else:
                    search = jax.block_until_ready(stretch(blocks.sample, allowance, 0))
                if progress_bar:
                    _show(bar, search)
        except KeyboardInterrupt:
            return search, True
    return search, False


def _show(bar: Any, search: Search) -> None:
    run, model = search.run, search.run.log_joint.model
    stage = "all rows" if run.orders.final else f"trial {search.num_trials}"
    bar.set_description(stage, refresh=False)
    best = search.winner if search.done and search.num_finals else None
    score = float(run.best_score if best is None else best.score)
    if np.isfinite(score):
        name = "homogeneity" if model.diametrical else "mean log-likelihood"
        score -= 0 if model.diametrical else float(log_ring_area(model.dim))
        bar.set_postfix_str(f"{name} {score:.7g}", refresh=False)
    bar.update(int(search.passes) - bar.n)
