"""Hidden Markov models whose states emit axes, fitted by EM."""

import dataclasses
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from numpyro_watson.em.assignment import draw_labels
from numpyro_watson.em.labels import IndependentLabels
from numpyro_watson.em.loop import Solution
from numpyro_watson.em.markov import (
    MarkovLabels,
    best_path,
    lane_length,
    least_probability,
    relative_emissions,
    smooth,
)
from numpyro_watson.em.model import Model
from numpyro_watson.families.components import Chain, Parameters
from numpyro_watson.families.family import Family
from numpyro_watson.families.registry import family_named
from numpyro_watson.fit.diagnostics import warn_of_mixture
from numpyro_watson.fit.mixture import model_for, present, shown_order, start_at
from numpyro_watson.fit.options import Options
from numpyro_watson.fit.prediction import log_joint
from numpyro_watson.fit.results import (
    DiametricalFit,
    LawFit,
    ManyLaws,
    as_parameters,
    family_of,
    has_background,
)
from numpyro_watson.inputs.arrays import cast, concrete, real_array
from numpyro_watson.inputs.checks import check_count, check_key, require, spoil_unless
from numpyro_watson.inputs.memory import require_memory
from numpyro_watson.runtime.host import namespace, to_device
from numpyro_watson.runtime.programs import capacity
from numpyro_watson.search.engine import Engine
from numpyro_watson.search.rounds import num_spare
from numpyro_watson.sequences.order import Scored, as_powers, offering_gaps, step_kinds
from numpyro_watson.tables.blocks import Extras
from numpyro_watson.tables.dense import DenseSource
from numpyro_watson.tables.sources import Source, TableLike, open_table
from numpyro_watson.tables.sparse import SparseSource
from numpyro_watson.tracing import for_platform, is_traced, usual_promotion

_ROUNDING = 1e-3  # of a sum of probabilities that were typed to a few decimals


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
@usual_promotion
class HMMFit(ManyLaws):
    """The result of :func:`fit_hmm`, with its K states in order of falling weight.

    The methods take rows `x`, `lengths` and `sample_weight` as :func:`fit_hmm` does.

    Attributes:
        initial: the probabilities ``(K,)`` of a sequence's first state. After a fit to one
            sequence they are the fractions of its time in each state. With more sequences they
            approach the fractions that begin in each.
        transition: shape ``(K, K)``. Row j holds the probabilities of the state that follows j. A
            background is one more state in both, the last. No probability counts as less than
            4e-12 in float32, or 1e-92 in float64.
        weights, background_weight: the fraction of the rows that each state is expected to hold.
        loc, concentration, axes, family: the states' laws, as in :class:`MixtureFit`.
        log_likelihood: of all the sequences.
        num_iter, converged, degenerate: as in :class:`MixtureFit`.
        aic, bic: lower is better. They count K² − 1 parameters for the chain, and are comparable
            with those of a mixture.

    >>> from numpyro_watson import fit_hmm
    >>> x = [[1.0, 0.1], [-1.0, 0.1], [2.0, 0.0], [0.1, 1.0], [0.0, -3.0]]
    >>> fit = fit_hmm(jax.random.key(0), x, 2)
    >>> print(fit.predict(x), fit.sample(jax.random.key(1), 10)[0].shape)
    [0 0 0 1 1] (10, 2)
    """

    initial: Array
    transition: Array
    weights: Array
    loc: Array
    concentration: Array
    log_likelihood: Array
    num_iter: Array
    converged: Array
    degenerate: Array
    aic: Array
    bic: Array
    axes: Array | None = None
    background_weight: Array | None = None
    family: str = dataclasses.field(default="watson", metadata={"static": True})

    def responsibilities(
        self,
        x: TableLike,
        *,
        lengths: ArrayLike | None = None,
        sample_weight: ArrayLike | None = None,
    ) -> Array:
        """The probability ``(n, K)`` of each row's state, given the whole of its sequence.

        A background's is in one more column, the last.
        """
        return _smoothed(*_prepared(self, x, lengths, sample_weight))[0]

    def predict(
        self,
        x: TableLike,
        *,
        lengths: ArrayLike | None = None,
        sample_weight: ArrayLike | None = None,
    ) -> Array:
        """Viterbi's path ``(n,)``: the most probable sequence of states, gaps included.

        It is −1 for the background, and throughout if traced input is bad.
        """
        return _viterbi(*_prepared(self, x, lengths, sample_weight), self.loc.shape[0])

    def score(
        self,
        x: TableLike,
        *,
        lengths: ArrayLike | None = None,
        sample_weight: ArrayLike | None = None,
    ) -> Array:
        """The log-likelihood of all the sequences, which is one number."""
        return _smoothed(*_prepared(self, x, lengths, sample_weight))[1]

    def sample(self, key: Array, num_steps: int) -> tuple[Array, Array]:
        """Simulate one sequence: its rows ``(num_steps, p)``, and its states ``(num_steps,)``."""
        if self.loc.ndim != 2:
            raise ValueError("this is a batch of fits; make this call under jax.vmap")
        laws, steps = as_parameters(self), check_count("num_steps", num_steps)
        request, dtype = f"num_steps={steps}", laws.kappa.dtype
        require_memory(request, 4 * steps * self.loc.shape[1], dtype, "draw fewer at a time")
        chain = chain_of(self, dtype)
        return _simulate(check_key(key), family_of(self), laws, chain, steps, len(self.loc))


def chain_of(fit: HMMFit, dtype: Any) -> Chain:
    """Check a fit's initial and transition probabilities, which a user may have replaced."""
    size, parts = len(fit.loc) + has_background(fit), []
    for name, shape in (("initial", (size,)), ("transition", (size, size))):
        values = concrete(cast(real_array(name, getattr(fit, name)), dtype))
        if values.shape != shape:
            raise ValueError(f"{name} must have shape {shape}, got {values.shape}")
        total = values.sum(axis=-1, keepdims=True)
        holds = (values >= 0).all(axis=-1) & (abs(total[..., 0] - 1) < _ROUNDING)
        require(name, holds, "must hold probabilities that sum to one")
        parts.append(values / total)
    return Chain(*parts)


def _prepared(fit: HMMFit, x: Any, lengths: Any, sample_weight: Any) -> tuple[Chain, Scored]:
    family, laws = family_of(fit), as_parameters(fit)
    states = family.held(laws._replace(weights=namespace(laws).sign(laws.weights)))
    size = states.weights.shape[-1]
    rows = Scored.of(x, lengths, sample_weight, fit.loc, size, log_joint, family, states)
    return chain_of(fit, rows.scores.dtype), rows


@jax.jit
@for_platform
def _smoothed(chain: Chain, rows: Scored) -> tuple[Array, Array]:
    relative, rest = relative_emissions(rows.scores.T, rows.weight)
    probabilities, _, log_likelihood = smooth(chain, jnp.exp(relative)[None], rows.kinds[None])
    found = probabilities[0].T, log_likelihood + jnp.sum(rest)
    return jax.tree.map(partial(spoil_unless, rows.valid), found)


@jax.jit
def _viterbi(chain: Chain, rows: Scored, size: int) -> Array:
    relative, _ = relative_emissions(rows.scores.T, rows.weight)
    first, change = (jnp.log(jnp.maximum(part, least_probability(part.dtype))) for part in chain)
    path = best_path(first, change, relative, rows.kinds)
    return jnp.where(rows.valid & (path < size), path, -1)


@partial(jax.jit, static_argnums=(4, 5))
def _simulate(
    key: Array, family: Family, laws: Parameters, chain: Chain, num_steps: int, size: int
) -> tuple[Array, Array]:
    def step(chances: Array, level: Array) -> tuple[Array, Array]:
        state = draw_labels(level, chances)
        return chain.transition[state], state

    def draw(rows: Array, state: Array) -> tuple[Array, None]:
        """Draw every row from one state's law, so that no row needs a copy of its parameters."""
        law = family.law(jax.tree.map(lambda leaf: leaf[state], laws))
        own = law.sample(jax.random.fold_in(for_rows, state), (num_steps,))
        return jnp.where((states == state)[:, None], own, rows), None

    for_states, for_rows = jax.random.split(key)
    levels = jax.random.uniform(for_states, (num_steps,), chain.initial.dtype)
    states = lax.scan(step, chain.initial, levels)[1]
    blank = jnp.zeros((num_steps, laws.loc.shape[1]), laws.loc.dtype)
    rows = lax.scan(draw, blank, jnp.arange(len(laws.loc)))[0]
    return rows, jnp.where(states < size, states, -1).astype(np.int32)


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
    slots = size + num_spare(size) * bool(start.asked)
    lane_length(slots, capacity(*source.shape), source.dtype)  # refuses before any work is done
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
