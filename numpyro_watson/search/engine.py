"""The entry to the search: it prepares a checked table, runs EM on it and returns the best fit.

Unless the user gives a start, the search makes trials: short runs of EM from random starts, on a
sample of the rows if the table is large. A mixture's arrays have one slot for each component, and
perhaps others for padding and for a uniform background; the active slots are all but the padding.
An input is traced if it is an abstract value under ``jit`` or ``vmap``, where a bad value cannot
raise an error.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from numpyro_watson.em.loop import Solution
from numpyro_watson.em.model import Model, Stopping
from numpyro_watson.families.components import Chain, Mixture, Parameters
from numpyro_watson.families.steps import SEED_STEP
from numpyro_watson.geometry import full_precision, general_position, normalize
from numpyro_watson.inputs.arrays import AnyArray
from numpyro_watson.inputs.checks import is_plain_call
from numpyro_watson.inputs.memory import require_memory
from numpyro_watson.linalg.span import in_own_span
from numpyro_watson.runtime.host import to_host
from numpyro_watson.runtime.padding import capacity
from numpyro_watson.runtime.programs import Work
from numpyro_watson.search.leaders import is_scored
from numpyro_watson.search.progress import FitInterrupted, run_search
from numpyro_watson.search.stages import Plan, Search, Trials, best_so_far, new_search
from numpyro_watson.tables.blocks import BLOCK_ROWS, num_unknown_labels
from numpyro_watson.tables.chunks import Stream
from numpyro_watson.tables.repeats import count_copies, merge_repeats
from numpyro_watson.tables.sample import Sample
from numpyro_watson.tables.sources import AnyBlocks, Source

Fit = TypeVar("Fit")

# The memory check assumes this many copies of the K × p axes, the fewest that the search's state
# and the M-step hold between them.
_COPIES_OF_AXES = 16
# Compiling takes longer than fitting a small table. Its mixtures are therefore padded to this many
# components, so that all smaller sizes share one compiled program.
_FEW_COMPONENTS = 8


class Start(NamedTuple):
    """How a fit begins: from random trials, from labels for the rows, or from given parameters.

    At most one of those three is set. If none is, a single component is fitted to all the rows.
    """

    trials: Trials | None = None
    labels: AnyArray | None = None
    parameters: Parameters | None = None  # with complex axes as real vectors of twice the length
    chain: Chain | None = None  # for those parameters, if the labels form one that is known


class Fitted(NamedTuple):
    """The outcome of a search. It holds NumPy arrays, unless the call is traced."""

    solution: Solution
    total_weight: Array
    # False if traced input was bad, or if the search was interrupted before it had a scored fit.
    # The other fields then mean nothing.
    valid: Array


class Engine:
    """A table that is prepared once, and can then be fitted with up to `size` components.

    If the table has far fewer rows than columns and the family allows, EM works in a basis of the
    rows' span. Results are always given in the table's own coordinates. If the rows are in order,
    `kinds` (n,) says which of them start a sequence, as em/smoothing.py describes.
    """

    def __init__(
        self, key: Array, source: Source, model: Model, start: Start, size: int, kinds: Any = None
    ) -> None:
        self._basis, num_axes = None, model.family.num_axes
        copies = None
        if model.family.pools_repeats and kinds is None:
            source = merge_repeats(source, start.labels, size)
        elif model.family.pools_repeats:
            copies = count_copies(source)
        if model.family.fits_in_span:
            source, start, self._basis = _in_own_span(source, start)
        num_rows, width = source.shape
        request = f"a fit of {size} components to x, with its {width} columns,"
        numbers = size * (size + _COPIES_OF_AXES * num_axes * width)
        require_memory(request, numbers, source.dtype, "use fewer of either")

        wanted = size * model.family.seeding.sample_rows
        sample = Sample.draw(key, num_rows, wanted) if start.trials else None
        num_sampled = len(sample.jitter) if sample else num_rows
        is_little = Work(capacity(num_rows, width), source.row_cost, _FEW_COMPONENTS).is_little
        is_padded = start.trials and is_little and is_plain_call(source)
        self._room = (max(size, _FEW_COMPONENTS) if is_padded else size) + model.background
        self._key, self._model, self._start = key, model, start._replace(labels=None)
        labels = start.labels if kinds is None else np.arange(1, num_rows + 1, dtype=np.int32)
        blocks: Any = source.blocks(sample, labels)
        self._blocks: AnyBlocks = blocks if kinds is None else blocks.in_order(kinds, copies)
        rows_read = BLOCK_ROWS * -(-num_rows // BLOCK_ROWS)  # the last block's padding included
        self._table_size = None if sample is None else np.float32(rows_read / num_sampled)
        # Estimate the multiplications in one iteration of a trial. Each coordinate of an axis is
        # counted as costing the same overhead as a row.
        on_rows = Work(num_sampled, source.row_cost * num_axes, size)
        self._pass_size = on_rows.multiplications + Work(width, 0, size).multiplications

    def fit(
        self,
        size: int,
        stopping: Stopping,
        present: Callable[[Fitted], Fit],
        progress_bar: bool = False,
    ) -> Fit:
        """Fit `size` components, and return the result that `present` makes of the outcome.

        On Ctrl-C, raise `FitInterrupted` with the result that `present` makes of the best fit so
        far.
        """
        blocks, active = self._blocks, self._model.labels(self._room) < size
        plan, search = blocks.run(
            _begin,
            len(active),
            self._key,
            self._model,
            active,
            stopping,
            self._start,
            self._table_size,
        )
        search, interrupted = run_search(blocks, plan, search, self._pass_size, progress_bar)
        search, total_weight = to_host((search.without_key, blocks.totals.weight))
        fitted = _finish(search, total_weight, self._basis, active)
        if interrupted:
            raise FitInterrupted(present(fitted) if fitted.valid else None)
        return present(fitted)


def _in_own_span(source: Source, start: Start) -> tuple[Source, Start, AnyArray | None]:
    """Apply `in_own_span` to the table and to all the axes of any given parameters."""
    if (given := start.parameters) is None:
        source, _, basis = in_own_span(source, None)
        return source, start, basis
    axes = given.loc if given.axes is None else given.axes
    source, flat, basis = in_own_span(source, axes.reshape(-1, axes.shape[-1]))
    moved = flat.reshape(*axes.shape[:-1], -1)
    given = (
        given._replace(loc=moved)
        if given.axes is None
        else given._replace(loc=moved[:, 0], axes=moved)
    )
    return source, start._replace(parameters=given), basis


def _begin(
    blocks: AnyBlocks,
    key: Array,
    model: Model,
    active: Array,
    stopping: Stopping,
    start: Start,
    table_size: Array | None,
) -> tuple[Plan, Search]:
    """Return the plan and the initial state of the search.

    Bad traced input cannot raise an error, so it gives a search that is already marked as done.
    """
    family, (max_iter, tol, min_weight) = model.family, stopping
    valid = blocks.totals.valid & (jnp.sum(active) - model.background <= blocks.totals.rows)
    valid &= (max_iter >= 0) & (tol >= 0) & (min_weight >= 0) & (min_weight < 1)
    if (given := start.parameters) is not None:
        weights = given.weights / jnp.abs(jnp.sum(given.weights))
        mixture, step = family.mixture(given._replace(weights=weights, loc=normalize(given.loc))), 0
        valid &= jnp.array([jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(mixture)]).all()
        valid &= jnp.all(weights >= 0)
    else:
        # The labels of a table read in chunks are never traced, so they have been checked already.
        if start.trials is None and not isinstance(blocks, Stream):
            valid &= blocks.sum(num_unknown_labels, model.labels(len(active))) == 0
        weights = jnp.asarray(active, tol.dtype)
        loc = general_position(len(active), blocks.layout.dim, tol.dtype)
        mixture, step = Mixture(weights, family.uniform(loc)), SEED_STEP
    chain = start.chain or model.label_law.first_chain(weights)
    mixture = mixture._replace(form=family.seeding.first_form(blocks), chain=chain)
    solution = Solution.unscored(mixture, step)
    plan = Plan(model, stopping, active, start.trials, table_size)
    return plan, new_search(key, plan, solution, valid)


def _finish(
    search: Search, total_weight: Array, basis: AnyArray | None, active: np.ndarray
) -> Fitted:
    """Return the search's best solution, without padding and in the table's own coordinates."""
    best = best_so_far(search)
    solution = jax.tree.map(lambda leaf: leaf[active] if leaf.ndim else leaf, best)
    chain = best.mixture.chain and best.mixture.chain.take(active)
    mixture = solution.mixture._replace(chain=chain)
    if basis is not None:
        with jax.default_matmul_precision(full_precision()), np.errstate(all="ignore"):
            old = mixture.components
            loc, axes = jax.tree.map(lambda vectors: vectors @ basis, (old.loc, old.axes))
        mixture = mixture._replace(components=old._replace(loc=loc, axes=axes))
    return Fitted(solution._replace(mixture=mixture), total_weight, is_scored(solution))
