"""Carries out a search's runs of EM. A plain call pauses, to show progress and notice Ctrl-C."""

from collections.abc import Callable
from typing import Any

import numpy as np
from tqdm.auto import tqdm

from numpyro_watson.em.loop import Run, Solution, run_em
from numpyro_watson.em.model import Model
from numpyro_watson.runtime.host import to_host
from numpyro_watson.search.ranking import graded
from numpyro_watson.tables.blocks import Blocks
from numpyro_watson.tables.sources import AnyBlocks

# Hosts that share a table must all pause at the same points, so the work between pauses is measured
# in multiplications and not by the clock. This many take up to half a second.
_STRETCH = 5e9
_PASS_OVERHEAD = 2e5  # the fixed cost of a pass, in multiplications
_NO_PAUSE = np.int32(2**31 - 1)
_PATIENT_SECONDS = 3  # after which a terminal shows progress unasked


class FitInterrupted(KeyboardInterrupt):
    """Ctrl-C stopped a fit.

    Attributes:
        fit: the best result so far, which can be passed as ``init``, or None if there is none yet.
            If starts were still being tried, its scores may be estimates from a sample of the rows.

    >>> import jax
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


class Runner:
    """Runs a search inside one compiled program, which cannot pause."""

    def call(self, table: Any, function: Callable[..., Any], size: int, *arguments: Any) -> Any:
        return function(table, *arguments)

    def em(self, table: AnyBlocks, model: Model, run: Run) -> Solution:
        """Take a final run to its end on the table, or a trial on the table's sample."""
        return _advance(table if run.is_final else table.sample, model, run, _NO_PAUSE).solution

    def note(self, best: Solution) -> None:
        """Hear of the best solution so far."""

    def arranged(self, table: AnyBlocks, model: Model, trial: Solution) -> Solution:
        """Move a trial's components to the first slots, in any order that the model asks for."""
        return trial.take(model.label_law.order(self.call, table, model, trial.mixture))


class WatchedRunner(Runner):
    """Runs a search from Python. If `progress_bar` is None, only a terminal shows one."""

    def __init__(self, progress_bar: bool | None) -> None:
        self._best: Solution | None = None
        hidden, delay = (None, _PATIENT_SECONDS) if progress_bar is None else (not progress_bar, 0)
        self._bar = tqdm(desc="EM", unit=" iterations", disable=hidden, delay=delay)

    def close(self) -> None:
        self._bar.close()

    def call(self, table: Any, function: Callable[..., Any], size: int, *arguments: Any) -> Any:
        return table.run(function, size, *arguments, iterates=True)

    def em(self, table: AnyBlocks, model: Model, run: Run) -> Solution:
        size, is_final, passes = len(run.mixture.weights), run.is_final, 0
        rows, stretch = table if is_final else table.sample, 1
        if isinstance(rows, Blocks):
            work = rows.work(size * model.family.num_axes).multiplications + _PASS_OVERHEAD
            stretch += int(_STRETCH / work)
        while not run.finished:
            pause = np.int32(passes + stretch)
            run = self.call(table.reading(is_final), _advance, size, model, run, pause)
            before, passes = passes, int(run.passes)
            if is_final and not float(run.solution.score) < float(run.rival):
                self.note(run.solution)
            self._show(model, self._best or run.solution, passes - before)
        flaw, merit = to_host((run.solution.flaw, run.solution.merit))
        return run.solution._replace(flaw=flaw, merit=merit)

    def note(self, best: Solution) -> None:
        self._best = best

    def best_so_far(self, table: AnyBlocks, model: Model) -> Solution | None:
        if self._best is None or not self._best.is_scored:
            return None
        return self.arranged(table, model, self._best._replace(converged=np.False_))

    def _show(self, model: Model, best: Solution, passes: int) -> None:
        if not self._bar.disable:
            name, score = model.family.report(float(best.score))
            self._bar.set_postfix_str(f"{name} {score:.7g}", refresh=False)
            self._bar.update(passes)


def _advance(table: AnyBlocks, model: Model, run: Run, pause: Any) -> Run:
    run = run_em(table, model, run, pause)
    return run._replace(solution=graded(model, run.solution))
