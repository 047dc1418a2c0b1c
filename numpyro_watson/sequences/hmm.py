"""Hidden Markov models whose states emit axes, fitted by EM."""

from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from numpyro_watson.em.markov import MarkovLabels
from numpyro_watson.em.model import Model
from numpyro_watson.families.registry import family_named
from numpyro_watson.fit.diagnostics import warn_of_mixture
from numpyro_watson.fit.mixture import by_weight, present, set_up, start_at, with_defaults
from numpyro_watson.fit.options import check_stopping
from numpyro_watson.fit.results import DiametricalFit, LawFit, has_background
from numpyro_watson.inputs.checks import check_count, check_key, is_traced, spoil_unless
from numpyro_watson.inputs.promotion import usual_promotion
from numpyro_watson.runtime.host import namespace, to_device
from numpyro_watson.search.engine import Engine, Fitted
from numpyro_watson.sequences.hmm_fit import HMMFit, chain_of
from numpyro_watson.sequences.order import as_powers, offering_gaps, step_kinds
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
    family: str = "watson",
    rank: int | None = None,
    background: bool = False,
    kind: str = "auto",
    method: str = "exact",
    shared_concentration: bool = False,
    init: str | ArrayLike | LawFit | DiametricalFit = "spread",
    num_restarts: int | None = None,
    num_swaps: int | None = None,
    max_iter: int = 1000,
    tol: float = 1e-7,
    progress_bar: bool = False,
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
    options = with_defaults() | locals()  # every argument, by name
    size, key = check_count("num_states", num_states), check_key(key)
    source = _open(x, sample_weight, family_named(family).num_parts)
    kinds, are_valid = step_kinds(lengths, source.shape[0])
    model, start, stopping, show = set_up(source, "num_states", size, options, MarkovLabels())
    if start.labels is not None:  # the states begin as the laws of those classes
        mixture, at_once = model.unordered, check_stopping(0, 0, 0, source.dtype)
        engine = Engine(key, source, mixture, start, size)
        classes = engine.fit(size, at_once, partial(present, mixture))
        start = start_at(classes, source, model, size, with_defaults())
    if isinstance(init, HMMFit) and has_background(init) == model.background:
        start = start._replace(chain=chain_of(init, source.dtype))
    engine = Engine(key, source, model, start, size, kinds)
    fit = engine.fit(size, stopping, partial(_present, model, are_valid), show)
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


def _present(model: Model, lengths_are_valid: Any, fitted: Fitted) -> HMMFit:
    fitted = fitted._replace(valid=fitted.valid & lengths_are_valid)
    mixture = fitted.solution.mixture
    xp, order = namespace(fitted), by_weight(model, mixture.weights)
    order = xp.concatenate([order, np.arange(len(order), len(mixture.weights))])
    chain = jax.tree.map(partial(spoil_unless, fitted.valid), mixture.chain.take(order))
    states = {name: value for name, value in vars(present(model, fitted)).items() if name != "kind"}
    return HMMFit(*to_device(chain), **states)
