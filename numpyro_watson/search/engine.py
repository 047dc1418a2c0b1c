"""The entry to the search: it prepares a checked table, runs EM on it and returns the best fit.

A mixture's arrays have one slot for each component, then any spare slots, and last that of any
uniform background.
"""

from collections.abc import Callable
from contextlib import closing
from typing import Any, NamedTuple, NoReturn, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from numpyro_watson.em.loop import Solution
from numpyro_watson.em.model import Model, Stopping
from numpyro_watson.families.components import Chain, Mixture, Parameters
from numpyro_watson.families.steps import SEED_STEP
from numpyro_watson.geometry import general_position, normalize
from numpyro_watson.inputs.arrays import AnyArray
from numpyro_watson.inputs.checks import spoil_unless
from numpyro_watson.inputs.memory import require_memory
from numpyro_watson.linalg.subspace import in_own_span
from numpyro_watson.runtime.host import to_host
from numpyro_watson.runtime.programs import Work, capacity
from numpyro_watson.search.progress import FitInterrupted, WatchedRunner
from numpyro_watson.search.rounds import Asked, Plan, num_spare, sample_rows, search
from numpyro_watson.tables.blocks import Extras, Sample, num_bad_extras
from numpyro_watson.tables.chunks import Stream
from numpyro_watson.tables.sources import AnyBlocks, Source, pool_repeats
from numpyro_watson.tracing import for_platform, is_plain_call, is_traced

Fit = TypeVar("Fit")

# The memory check assumes this many copies of the K × p axes, the fewest that the search's state
# and the M-step hold between them.
_COPIES_OF_AXES = 16
# Compiling takes longer than fitting a small table. Its mixtures therefore have slots for this many
# components, so that all smaller sizes share one compiled program.
_SHARED_SIZE = 8


class Start(NamedTuple):
    """How a fit begins: with a search, from given parameters, or else from the rows' labels.

    With no labels either, a single component is fitted to all the rows.
    """

    asked: Asked | None = None
    parameters: Parameters | None = None  # with complex axes as real vectors of twice the length
    chain: Chain | None = None  # for those parameters, if the labels form one that is known
    extras: Extras = Extras()


class Engine:
    """A table that is prepared once, and can then be fitted with up to `size` components.

    If the table has far fewer rows than columns and the family allows, EM works in a basis of the
    rows' span. Results are always given in the table's own coordinates.
    """

    def __init__(self, key: Array, source: Source, model: Model, start: Start, size: int) -> None:
        _refuse_derivatives([v.sum() for v in jax.tree.leaves((source, start)) if is_traced(v)])
        family, extras, sample, self._basis = model.family, start.extras, None, None
        if family.pools_repeats:
            source, extras = pool_repeats(source, extras, size)
        if family.fits_in_span:
            source, start, self._basis = _in_own_span(source, start)
        num_rows, width = source.shape
        request = f"a fit of {size} components to x, with its {width} columns,"
        numbers = size * (size + _COPIES_OF_AXES * family.num_axes * width)
        require_memory(request, numbers, source.dtype, "use fewer of either")

        if start.asked:
            wanted = sample_rows(size, family.seeding.sample_rows, source.row_cost)
            sample = Sample.draw(key, num_rows, wanted)
            is_little = Work(capacity(num_rows, width), source.row_cost, _SHARED_SIZE).is_little
            size = max(size, _SHARED_SIZE) if is_little and is_plain_call(source) else size
            size += num_spare(size)
        self._key, self._model, self._start, self._num_rows = key, model, start, num_rows
        self._labels = model.labels(size + model.background)
        self._table = source.blocks(sample, extras)

    def fit(
        self,
        size: int,
        stopping: Stopping,
        present: Callable[[Solution, Array], Fit],
        progress_bar: bool | None = None,
    ) -> Fit:
        """Fit `size` components, and return ``present(solution, the table's total weight)``.

        The solution's score is NaN if traced input was bad. On Ctrl-C, raise `FitInterrupted` with
        the best fit so far.
        """
        table, model, (asked, parameters, chain, _) = self._table, self._model, self._start
        active = self._labels < size
        mixture, valid = table.run(_begin, len(active), model, active, stopping, parameters, chain)
        first = Solution.unscored(mixture, SEED_STEP if parameters is None else 0)
        effort = asked and asked.effort(size, model.background, self._num_rows, model.family.dim)
        plan = Plan(model, stopping, np.int32(size), effort, valid)

        def result(found: Solution) -> Fit:
            found, total_weight, is_valid = to_host((found, table.totals.weight, valid))
            return present(_as_asked(found, is_valid, active, self._basis), total_weight)

        with closing(WatchedRunner(progress_bar)) as runner:
            try:
                found = search(table, plan, self._key, first, runner)
            except KeyboardInterrupt:
                best = runner.best_so_far(table, model)
                raise FitInterrupted(best and result(best)) from None
        return result(found)


_refuse_derivatives = jax.custom_jvp(lambda inputs: inputs)


@_refuse_derivatives.defjvp
def _refuse(primals: Any, tangents: Any) -> NoReturn:
    raise ValueError(
        "a fit by EM is not differentiable; pass its inputs through jax.lax.stop_gradient, or "
        "differentiate log_prob. fit_watson and fit_bingham are differentiable in dense, real rows"
    )


def _in_own_span(source: Source, start: Start) -> tuple[Source, Start, AnyArray | None]:
    """Apply `in_own_span` to the table and to all the axes of any given parameters."""
    if (given := start.parameters) is None:
        source, _, basis = in_own_span(source, None)
        return source, start, basis
    axes = given.loc if given.axes is None else given.axes
    source, flat, basis = in_own_span(source, axes.reshape(-1, axes.shape[-1]))
    moved = flat.reshape(len(axes), -1, flat.shape[-1])
    given = given._replace(loc=moved[:, 0], axes=None if given.axes is None else moved)
    return source, start._replace(parameters=given), basis


def _begin(
    table: AnyBlocks, model: Model, active: Array, stopping: Stopping, given: Any, chain: Any
) -> tuple[Mixture, Array]:
    """Return the first mixture, and whether the input is valid, as traced input may not be."""
    family, (max_iter, tol, min_weight) = model.family, stopping
    valid = table.totals.valid & (jnp.sum(active) - model.background <= table.totals.rows)
    valid &= (max_iter >= 0) & (tol >= 0) & (min_weight >= 0) & (min_weight < 1)
    if not isinstance(table, Stream):  # whose extras are never traced, and so have been checked
        valid &= table.sum(num_bad_extras, model.labels(len(active))) == 0
    if given is not None:
        weights = given.weights / jnp.abs(jnp.sum(given.weights))
        mixture = family.mixture(given._replace(weights=weights, loc=normalize(given.loc)))
        valid &= jnp.array([jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(mixture)]).all()
        valid &= jnp.all(weights >= 0)
    else:
        weights = jnp.asarray(active, tol.dtype)
        loc = general_position(len(active), table.layout.dim, tol.dtype)
        mixture = Mixture(weights, family.uniform(loc))
    chain = chain or model.label_law.first_chain(weights)
    return mixture._replace(form=family.seeding.first_form(table), chain=chain), valid


def _as_asked(found: Solution, valid: Any, active: np.ndarray, basis: AnyArray | None) -> Solution:
    """Return a solution without its spare slots, and in the table's own coordinates."""
    found = found.take(np.flatnonzero(active))
    components = found.mixture.components
    with np.errstate(all="ignore"):
        if basis is not None:
            unreduce = for_platform(lambda axes: axes @ basis)
            loc, axes = jax.tree.map(unreduce, (components.loc, components.axes))
            components = components._replace(loc=loc, axes=axes)
        score = spoil_unless(valid, found.score)
    mixture = found.mixture._replace(components=components)
    converged = valid & found.converged & ~found.approximate
    return found._replace(mixture=mixture, score=score, converged=converged)
