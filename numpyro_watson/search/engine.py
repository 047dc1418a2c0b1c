"""From a checked table and a start to a fitted mixture, in the table's own coordinates."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from numpyro_watson.em.loop import Solution
from numpyro_watson.em.model import Model, Stopping
from numpyro_watson.families.family import SEED_STEP, Mixture
from numpyro_watson.geometry import canonical_sign, general_position, normalize
from numpyro_watson.inputs.arrays import AnyArray
from numpyro_watson.inputs.checks import is_plain_call
from numpyro_watson.inputs.memory import require_memory
from numpyro_watson.linalg.span import in_own_span
from numpyro_watson.runtime.host import namespace, to_host
from numpyro_watson.runtime.padding import capacity
from numpyro_watson.runtime.programs import Work
from numpyro_watson.search.leaders import is_scored
from numpyro_watson.search.progress import FitInterrupted, run_search
from numpyro_watson.search.stages import Plan, Search, Trials, best_so_far, new_search
from numpyro_watson.tables.blocks import num_unknown_labels
from numpyro_watson.tables.chunks import Stream
from numpyro_watson.tables.sample import sample_size
from numpyro_watson.tables.sources import AnyBlocks, Source

Fit = TypeVar("Fit")

_COPIES_OF_AXES = 16  # at the least, in the search's state and in the M-step
# On a small table, fewer components than this are padded, and so share one compiled program.
_FEW_COMPONENTS = 8


class Start(NamedTuple):
    """At most one of these. With none, a single component takes all the rows."""

    trials: Trials | None = None
    labels: AnyArray | None = None
    parameters: Any = None  # a named tuple of arrays (K, ...), with `weights` and `loc` among them


class Fitted(NamedTuple):
    """In NumPy's arrays, unless the call is traced."""

    solution: Solution
    total_weight: Array
    valid: Array  # false if traced input was bad; the rest then means nothing


class Engine:
    """A table made ready once, for fits with up to `size` components."""

    def __init__(self, source: Source, model: Model, start: Start, size: int) -> None:
        given = None if start.parameters is None else start.parameters.loc
        self._basis = None
        if model.family.fits_in_span:
            source, given, self._basis = in_own_span(source, given)
        if given is not None:
            start = start._replace(parameters=start.parameters._replace(loc=given))
        num_rows, width = source.shape
        request = f"a fit of {size} components to x, with its {width} columns,"
        numbers = size * (size + _COPIES_OF_AXES * width)
        require_memory(request, numbers, source.dtype, "use fewer of either")

        num_sampled = sample_size(num_rows, size * model.family.sample_rows) if start.trials else 0
        is_little = Work(capacity(num_rows, width), source.row_cost, _FEW_COMPONENTS).is_little
        is_padded = start.trials and is_little and is_plain_call(source)
        self._room = (max(size, _FEW_COMPONENTS) if is_padded else size) + model.background
        self._model, self._start = model, start._replace(labels=None)
        self._blocks = source.blocks(num_sampled, start.labels)
        self._final_cost = num_rows / (num_sampled or num_rows)
        # The work on an axis's entry is about that on a row.
        on_rows = Work(num_sampled or num_rows, source.row_cost, size)
        self._pass_size = on_rows.multiplications + Work(width, 0, size).multiplications

    def fit(
        self,
        key: Array,
        size: int,
        stopping: Stopping,
        present: Callable[[Fitted], Fit],
        progress_bar: bool = False,
    ) -> Fit:
        """Fit `size` components. `present` makes the result, also after Ctrl-C."""
        blocks, active = self._blocks, self._model.labels(self._room) < size
        plan, search = blocks.run(
            _begin, len(active), key, self._model, active, stopping, self._start
        )
        search, interrupted = run_search(
            blocks, plan, search, self._pass_size, self._final_cost, progress_bar
        )
        search, total_weight = to_host((search.without_key, blocks.totals.weight))
        fitted = _finish(search, total_weight, self._basis, active)
        if interrupted:
            raise FitInterrupted(present(fitted) if fitted.valid else None)
        return present(fitted)


def _begin(
    blocks: AnyBlocks, key: Array, model: Model, active: Array, stopping: Stopping, start: Start
) -> tuple[Plan, Search]:
    """The search before its first step. It is over at once if traced input is bad."""
    family, (max_iter, tol, min_weight) = model.family, stopping
    valid = blocks.totals.valid & (jnp.sum(active) - model.background <= blocks.totals.rows)
    valid &= (max_iter >= 0) & (tol >= 0) & (min_weight >= 0) & (min_weight < 1)
    if (given := start.parameters) is not None:
        weights = given.weights / jnp.abs(jnp.sum(given.weights))
        given = given._replace(weights=weights, loc=normalize(given.loc))
        valid &= jnp.all(jnp.array([jnp.all(jnp.isfinite(leaf)) for leaf in given]))
        valid &= jnp.all(weights >= 0)
        solution = Solution.unscored(Mixture(weights, family.components(given)), 0)
    else:
        if start.trials is None and not isinstance(blocks, Stream):  # whose labels are never traced
            valid &= blocks.sum(num_unknown_labels, model.labels(len(active))) == 0
        weights = jnp.asarray(active, tol.dtype)
        loc = general_position(len(active), blocks.layout.dim, tol.dtype)
        solution = Solution.unscored(Mixture(weights, family.blank(loc)), SEED_STEP)
    plan = Plan(model, stopping, active, family.needs_restriction(blocks), start.trials)
    return plan, new_search(key, plan, solution, valid)


def _finish(
    search: Search, total_weight: Array, basis: AnyArray | None, active: np.ndarray
) -> Fitted:
    solution = jax.tree.map(lambda leaf: leaf[active] if leaf.ndim else leaf, best_so_far(search))
    weights, components = solution.mixture
    with jax.default_matmul_precision("highest"), np.errstate(all="ignore"):
        loc = components.loc if basis is None else components.loc @ basis
        loc = canonical_sign(loc / namespace(loc).linalg.norm(loc, axis=1, keepdims=True))
    mixture = Mixture(weights, components._replace(loc=loc))
    return Fitted(solution._replace(mixture=mixture), total_weight, is_scored(solution))
