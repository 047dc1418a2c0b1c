"""A fitted hidden Markov model, and what it says of sequences."""

import dataclasses
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from numpyro_watson.em.assignment import draw_labels
from numpyro_watson.em.smoothing import best_path, least_probability, relative_emissions, smooth
from numpyro_watson.families.components import Chain, Parameters
from numpyro_watson.families.family import Family
from numpyro_watson.fit.prediction import log_joint
from numpyro_watson.fit.results import ManyLaws, as_parameters, family_of, has_background
from numpyro_watson.geometry import full_precision
from numpyro_watson.inputs.arrays import cast, concrete, real_array
from numpyro_watson.inputs.checks import check_count, check_key, require, spoil_unless
from numpyro_watson.inputs.memory import require_memory
from numpyro_watson.inputs.promotion import usual_promotion
from numpyro_watson.runtime.host import namespace
from numpyro_watson.sequences.order import Scored
from numpyro_watson.tables.sources import TableLike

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
    family: str = dataclasses.field(default="", metadata={"static": True})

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
def _smoothed(chain: Chain, rows: Scored) -> tuple[Array, Array]:
    relative, rest = relative_emissions(rows.scores.T, rows.weight)
    with jax.default_matmul_precision(full_precision()):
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
