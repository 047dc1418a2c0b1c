"""A move that divides the mass of two overlapping components anew, with the labels summed out.

Where two components overlap, the data determine their combined second moment well, but say little
about how it is divided between them, so the posterior has a long ridge. Given the labels, a sweep
(one iteration of the Gibbs sampler) can take only a short step along that ridge. This move jumps
along it.

Approximate a component of weight w and axis μ by two parts that together have about its second
moment. The axial part, of weight m, lies exactly on the axis if κ > 0, and in the plane orthogonal
to it if κ < 0. The uniform part has weight w − m. Call m / (w − m) the component's odds, and write
v = √m μ. For two components whose κ have the same sign, two maps preserve the combined second
moment:

- a rotation of their vectors by an angle θ, (v, v′) ↦ (v cos θ + v′ sin θ, v′ cos θ − v sin θ), and
- a transfer of weight between their uniform parts, which shifts the log ratio of their odds.

These maps form a group, and a pair's orbit is the set of pairs to which they can take it. The move
draws candidates from the current pair's orbit, and picks one of them or the current pair in
proportion to the posterior density on the orbit. This is Liu and Sabatti's generalised Gibbs step,
with Tjelmeland's multiple proposals.

Throughout, `levels` are uniform random numbers.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from numpyro_watson.bayes.models.problem import Problem, unexpanded
from numpyro_watson.bayes.samplers.gibbs.classes import Observations
from numpyro_watson.distributions import Watson
from numpyro_watson.em.assignment import column_max, draw_labels
from numpyro_watson.families.components import Parameters
from numpyro_watson.families.watson.density import as_mixture, log_joint
from numpyro_watson.geometry import squared_cos_sin
from numpyro_watson.tables.rows import DenseRows

_MIN_MOVES = 4  # a sweep tries this many moves, or one for each component if that is more
_NUM_CANDIDATES = 16  # this count includes the current pair
# The widths of the window from which candidates are drawn: in the angle of rotation, in radians,
# and in the log odds ratio.
_TURN, _SHIFT = 1.1, 2.2
# More rows make the posterior narrower. If a pair has r times this many rows, with r > 1, both
# widths are divided by a random factor between 1 and √r.
_ROWS_AT_FULL_WIDTH = 200
# A pair overlaps if the ratio of its between-component variance to its within-component variance is
# below this. With equal weights, the axes are then within 2.8 standard deviations of each other.
_MAX_VARIANCE_RATIO = 2.0
# A pair is skipped if that variance ratio times its number of rows is below this, as happens when
# one of the two components is almost empty.
_MIN_ROWS_APART = 0.1
# Caps the log of a component's weighted density at a row, relative to the largest such value in the
# current mixture, so that the exponential is finite in float32.
_MAX_LOG_GAIN = 80.0


def level_shapes(size: int) -> tuple[tuple[int, ...], ...]:
    """Return the shapes of the uniform numbers that `resplit` needs for `size` components."""
    return (), (max(size, _MIN_MOVES), _NUM_CANDIDATES + 1, 2)


def resplit(
    levels: list[Array], problem: Problem, table: Observations, law: Parameters
) -> Parameters:
    """Pair each component in turn with another, and move each pair that overlaps.

    A component's partner is the one whose index is a random offset further on, cyclically. One
    offset serves for the whole sweep.
    """
    size, (for_partners, for_moves) = problem.num_components, levels
    turns = np.arange(len(for_moves), dtype=np.int32)
    offset = 1 + (for_partners * (size - 1)).astype(np.int32).clip(max=size - 2)
    pairs = lax.rem(jnp.stack([turns, turns + offset], axis=1), np.int32(size))
    num_rows = jnp.sum(table.present, dtype=law.loc.dtype)

    def move_next(state: tuple[Any, Parameters]) -> tuple[Any, Parameters]:
        """Move the first overlapping pair from index `first` onwards, if there is one."""
        first, law = state
        is_waiting = _overlap(_take(law, pairs), num_rows) & (turns >= first)
        turn = jnp.min(jnp.where(is_waiting, turns, np.int32(len(turns))))

        def move() -> Parameters:
            return _move(for_moves[turn], problem, table, law, pairs[turn], num_rows)

        return turn + 1, lax.cond(turn < len(turns), move, lambda: law)

    return lax.while_loop(lambda state: state[0] < len(turns), move_next, (np.int32(0), law))[1]


class _Parts(NamedTuple):
    """Each component's weight w, divided into its axial part m and its uniform part w − m."""

    axial: Array
    uniform: Array

    @classmethod
    def of(cls, law: Parameters) -> "_Parts":
        z, knee = _scaled(law)
        odds = z * (z / (z + knee))
        return cls(law.weights * (odds / (1 + odds)), law.weights / (1 + odds))


def _scaled(law: Parameters) -> tuple[Array, float]:
    """Return z = 2|κ|/p and z₀ = 1 + 3/p, which give a component's odds as z² / (z + z₀).

    That formula is close to the odds that would match the second moment exactly, and has a simple
    inverse.
    """
    dim = law.loc.shape[-1]
    return jnp.abs(law.kappa) * (2 / dim), 1 + 3 / dim


def _take(law: Parameters, places: Array) -> Parameters:
    return jax.tree.map(lambda leaf: leaf.at[places].get(mode="promise_in_bounds"), law)


def _overlap(pairs: Parameters, num_rows: Array) -> Array:
    """Return which of the `pairs` (moves, 2) to move: those that overlap and share κ's sign.

    The answer is the same at every point of an orbit, as it must be for the move to leave the
    posterior invariant.
    """
    axial, uniform = _Parts.of(pairs)
    _, sin2 = squared_cos_sin(pairs.loc[:, 0], pairs.loc[:, 1])
    between = axial[:, 0] * axial[:, 1] * sin2 / axial.sum(axis=1)
    ratio = between * pairs.loc.shape[-1] / uniform.sum(axis=1)
    is_held = ratio * num_rows * pairs.weights.sum(axis=1) > _MIN_ROWS_APART
    return (pairs.kappa[:, 0] * pairs.kappa[:, 1] > 0) & (ratio < _MAX_VARIANCE_RATIO) & is_held


def _along_orbit(pair: Parameters, turn: Array, shift: Array) -> Parameters:
    """Return the M pairs (M, 2) that `pair` becomes under each `turn` and `shift` (M,).

    `turn` is the angle of rotation, and `shift` is subtracted from the log odds ratio of the first
    component to the second.
    """
    old, dim = _Parts.of(pair), pair.loc.shape[-1]
    v = jnp.sqrt(old.axial)[:, None] * pair.loc
    fellow = v[::-1] * np.array([[1], [-1]], v.dtype)
    v = jnp.cos(turn)[:, None, None] * v + jnp.sin(turn)[:, None, None] * fellow
    axial = jnp.sum(v**2, axis=-1)
    shares = (
        axial * (old.uniform / old.axial) * jnp.exp(shift[:, None] * np.array([0.5, -0.5], v.dtype))
    )
    uniform = shares * (old.uniform.sum() / shares.sum(axis=1, keepdims=True))
    odds = axial / uniform
    z = odds / 2 + jnp.sqrt(odds * (odds / 4 + _scaled(pair)[1]))
    kappa = jnp.sign(pair.kappa) * z * (dim / 2)
    return Parameters(axial + uniform, v * lax.rsqrt(axial)[..., None], kappa)


def _log_volume(pairs: Parameters) -> Array:
    """Return the log Jacobian that turns a posterior density into a density on the orbit.

    The Jacobian is dw dκ dκ′ dμ dμ′ over dv dv′ d(log odds ratio), up to a factor that is constant
    on each orbit.
    """
    (z, knee), dim = _scaled(pairs), pairs.loc.shape[-1]
    slope = z * (z + knee) / (z + 2 * knee)  # dz / d(log odds)
    return jnp.sum(jnp.log(slope * pairs.weights) - dim / 2 * jnp.log(_Parts.of(pairs).axial), -1)


def _log_prior(problem: Problem, pair: Array, candidates: Parameters) -> Array:
    """Return each candidate's log prior density, up to a constant.

    Each component may have its own prior, so all K priors are evaluated, and only the terms at the
    two indices in `pair` are kept.
    """
    places = np.arange(problem.num_components)
    which = (places == pair[1]).astype(np.int32)
    weights, loc, kappa = (leaf[:, which] for leaf in candidates[:3])
    alpha = problem.weights_prior.concentration[: len(places)]
    terms = (alpha - 1) * jnp.log(weights) + problem.concentration_prior.log_prob(kappa)
    if isinstance(unexpanded(problem.loc_prior), Watson):
        terms += problem.loc_prior.log_prob(loc)
    terms = jnp.where(problem.allows(kappa), terms, -jnp.inf)
    return jnp.sum(jnp.where((places == pair[0]) | (places == pair[1]), terms, 0), axis=1)


def _log_likelihoods(
    table: Observations, law: Parameters, is_other: Array, candidates: Parameters
) -> Array:
    """Return the log-likelihood of the mixture `law` with each candidate replacing the pair.

    The values omit a common constant. `is_other` marks the components outside the pair.
    """
    (size, dim), pairs = law.loc.shape, jax.tree.map(lambda a: lax.collapse(a, 0, 2), candidates)
    every = as_mixture(jax.tree.map(lambda *parts: jnp.concatenate(parts), law, pairs))
    logits = log_joint(dim, every, DenseRows(jnp.asarray(table.columns)))
    top = column_max(logits[:size])
    odds = jnp.exp(jnp.minimum(logits - top, _MAX_LOG_GAIN))
    new = odds[size:].reshape(_NUM_CANDIDATES, 2, -1)
    density = new[:, 0] + new[:, 1] + is_other.astype(top.dtype) @ odds[:size]
    return jnp.where(table.present, jnp.log(density), 0) @ jnp.ones_like(top)


def _move(
    levels: Array, problem: Problem, table: Observations, law: Parameters, pair: Array, rows: Array
) -> Parameters:
    """Draw candidates for the two components indexed by `pair`, and return the updated mixture.

    `rows` is the number of rows in the table.
    """
    present, (for_width, for_choice) = _take(law, pair), levels[-1]
    excess = jnp.maximum(rows * present.weights.sum() / _ROWS_AT_FULL_WIDTH, 1)
    # Candidate 0 is the current pair. All the candidates, that one included, are uniform in one
    # randomly placed window, so the proposal is symmetric in them and needs no correction.
    steps = (levels[:-1] - levels[0]) * excess ** (-for_width / 2)
    candidates = _along_orbit(present, _TURN * steps[:, 0], _SHIFT * steps[:, 1])

    places = np.arange(problem.num_places)
    is_other = (places != pair[0]) & (places != pair[1])
    log_mass = _log_likelihoods(table, law, is_other, candidates)
    log_mass += _log_prior(problem, pair, candidates) + _log_volume(candidates)
    log_mass = jnp.where(jnp.isfinite(log_mass), log_mass, -jnp.inf).astype(rows.dtype)
    chosen = draw_labels(for_choice, jnp.exp(log_mass - log_mass.max())[:, None])[0]

    def put(whole: Array, each: Array) -> Array:
        stays = (is_other | (chosen == 0)).reshape(-1, *[1] * (whole.ndim - 1))
        return jnp.where(stays, whole, each[chosen][(places == pair[1]).astype(np.int32)])

    return jax.tree.map(put, law, candidates)
