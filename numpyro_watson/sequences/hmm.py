"""Hidden Markov models whose states emit axes, fitted by EM."""

import dataclasses
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from numpyro_watson.em.labels import IndependentLabels
from numpyro_watson.em.loop import Solution
from numpyro_watson.em.markov import MarkovLabels
from numpyro_watson.em.model import Model
from numpyro_watson.families.registry import family_named
from numpyro_watson.fit.diagnostics import warn_of_mixture
from numpyro_watson.fit.mixture import model_for, present, shown_order, start_at
from numpyro_watson.fit.options import Options
from numpyro_watson.fit.results import DiametricalFit, LawFit, has_background
from numpyro_watson.inputs.checks import check_count, check_key, is_traced, spoil_unless
from numpyro_watson.inputs.promotion import usual_promotion
from numpyro_watson.runtime.host import namespace, to_device
from numpyro_watson.search.engine import Engine
from numpyro_watson.sequences.hmm_fit import HMMFit, chain_of
from numpyro_watson.sequences.order import as_powers, offering_gaps, step_kinds
from numpyro_watson.tables.blocks import Extras
from numpyro_watson.tables.dense import DenseSource
from numpyro_watson.tables.sources import Source, TableLike, open_table
from numpyro_watson.tables.sparse import SparseSource


@usual_promotion
def fit_hmm(
    key: Array,
    x: TableLike,
    num_states: int,
    *,
    lengths: ArrayLike | None = None,
    sample_weight: ArrayLike | None = None,
    family: str = Options.family,
    rank: int | None = Options.rank,
    background: bool = Options.background,
    kind: str = Options.kind,
    method: str = Options.method,
    shared_concentration: bool = Options.shared_concentration,
    init: str | ArrayLike | LawFit | DiametricalFit = Options.init,
    num_restarts: int | None = Options.num_restarts,
    num_swaps: int | None = Options.num_swaps,
    max_iter: int = Options.max_iter,
    tol: float = Options.tol,
    progress_bar: bool | None = Options.progress_bar,
) -> HMMFit:
    """Fit a hidden Markov model to rows in order, by Baum and Welch's EM algorithm.

    Each row is drawn from the law of its state, and the states form a Markov chain. The search is
    that of :func:`fit_mixture`. On a long table it tries its starts as mixtures, on a sample of the
    rows. Ctrl-C raises :class:`FitInterrupted`, which holds the best fit so far.

    Args:
        key: a JAX random key, for the starts.
        x: observations in rows, shape ``(n, p)``, with any sequences end to end. It may be an array
            or a SciPy sparse matrix.
        num_states: the number of states, K.
        lengths: the number of rows in each sequence. By default there is one sequence.
        sample_weight: shape ``(n,)``. A row counts as this many observations at its one time. So a
            weight of zero marks a gap or an artefact: the chain takes its step there, but emits
            nothing, and the row may be NaN. Weights that are not whole numbers, and whose mean is
            not between 1/2 and 2, are first scaled to a mean of one, leaving out the zeros.
        family, rank, kind, method, shared_concentration: the states' laws, as for
            :func:`fit_mixture`.
        background: add a uniform state for scattered rows. It is not one of the K, and its label is
            −1.
        init: as for :func:`fit_mixture`. An earlier :class:`HMMFit` brings its chain too. Any other
            start has independent labels, so pass a `max_iter` above zero to fit the chain.
        num_restarts, num_swaps, max_iter, tol, progress_bar: as for :func:`fit_mixture`.

    Returns:
        An :class:`HMMFit`, with ``transition`` of shape ``(K, K)``.

    >>> from numpyro_watson import Watson
    >>> states = np.arange(400) // 20 % 2
    >>> x = Watson(np.eye(3)[states], 20.0).sample(jax.random.key(0))
    >>> fit = fit_hmm(jax.random.key(1), x, 2)
    >>> print(f"{fit.transition[0, 0]:.2f}")
    0.95
    """
    options = Options(
        family=family,
        rank=rank,
        background=background,
        kind=kind,
        method=method,
        shared_concentration=shared_concentration,
        init=init,
        num_restarts=num_restarts,
        num_swaps=num_swaps,
        max_iter=max_iter,
        tol=tol,
        progress_bar=progress_bar,
    )
    size, key = check_count("num_states", num_states), check_key(key)
    source = _open(x, sample_weight, family_named(family).num_parts)
    kinds, are_valid = step_kinds(lengths, source.shape[0])
    model = model_for(source, "num_states", size, options, MarkovLabels())
    start, stopping = start_at(init, source, model, size, options), options.stopping(source.dtype)
    if start.extras.labels is not None:  # the states begin as the laws of those classes
        mixture = dataclasses.replace(model, label_law=IndependentLabels())
        at_once = Options(max_iter=0, tol=0)
        engine = Engine(key, source, mixture, start, size)
        classes = engine.fit(size, at_once.stopping(source.dtype), partial(present, mixture))
        start = start_at(classes, source, model, size, at_once)
    if isinstance(init, HMMFit) and has_background(init) == model.background:
        start = start._replace(chain=chain_of(init, source.dtype))
    engine = Engine(key, source, model, start._replace(extras=Extras(kinds=kinds)), size)
    fit = engine.fit(size, stopping, partial(_present, model, are_valid), progress_bar)
    warn_of_mixture(fit, options, source.num_counted)
    return fit


def _open(x: Any, sample_weight: Any, num_parts: int) -> Source:
    """Open the table in the memory of one device, as the passes along a sequence need it."""
    is_spread = isinstance(x, jax.Array) and not is_traced(x) and len(x.devices()) > 1
    with offering_gaps():
        rows = np.asarray(x) if is_spread or isinstance(x, np.memmap) else x
        source = open_table(rows, sample_weight, num_parts=num_parts)
    if not isinstance(source, DenseSource | SparseSource):
        raise ValueError(
            "fit_hmm takes no chunks or shards; join the rows in one array, and give each "
            "sequence's number of rows in lengths"
        )
    return source if source.weight is None else source._replace(weight=as_powers(source.weight))


@np.errstate(invalid="ignore")
def _present(model: Model, lengths_are_valid: Any, solution: Solution, weight: Array) -> HMMFit:
    solution = solution._replace(score=spoil_unless(lengths_are_valid, solution.score))
    mixture = solution.mixture
    xp, order = namespace(solution), shown_order(model, mixture.weights)
    order = xp.concatenate([order, np.arange(len(order), len(mixture.weights))])
    chain = jax.tree.map(partial(spoil_unless, solution.is_scored), mixture.chain.take(order))
    states = vars(present(model, solution, weight))
    return HMMFit(*to_device(chain), **{name: v for name, v in states.items() if name != "kind"})
