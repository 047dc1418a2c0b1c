"""A move that splits two overlapping components' mass between them anew, with no labels.

Where two components overlap, the rows fix their joint second moment but hardly how it is shared.
Given the labels, each sweep can then take only a short step along that ridge. This move jumps.

A component's weight w is the sum of a part m, which lies wholly on the axis (or for a girdle,
across it), and a uniform part w − m, such that the two have about its second moment. For a pair of
one sign, the joint second moment is then kept by

- turning v = √m μ and its fellow v′ into each other, as (v, v′) ↦ (cv + sv′, cv′ − sv), and
- moving weight between the uniform parts, which shifts the log ratio of the odds m / (w − m).

Those maps form a group. The move scatters candidates over the present pair's orbit, and picks one
by its posterior density there. That is Liu and Sabatti's generalised Gibbs step, with Tjelmeland's
proposals.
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

_MIN_MOVES = 4  # tried in a sweep
_NUM_CANDIDATES = 16  # the present pair among them
_TURN, _SHIFT = 1.1, 2.2  # the widths of their scatter, in radians and in log odds
_ROWS_AT_FULL_WIDTH = 200  # with more, the widths shrink at random, by up to the root of the excess
# A pair overlaps if its variance between the axes is under this many times that within a component.
# For equal weights the axes are then within 2.8 deviations.
_MAX_VARIANCE_RATIO = 2.0
_MIN_ROWS_APART = 0.1  # that ratio times the pair's rows; below it, one of the two is all but empty
_MAX_LOG_GAIN = 80.0  # in one row's density, so that its exponential is finite in float32


def level_shapes(size: int) -> tuple[tuple[int, ...], ...]:
    """Of the uniform numbers that `resplit` needs for `size` components."""
    return (), (max(size, _MIN_MOVES), _NUM_CANDIDATES + 1, 2)


def resplit(
    levels: list[Array], problem: Problem, table: Observations, law: Parameters
) -> Parameters:
    """Move each component with one other, if the two overlap."""
    size, (for_partners, for_moves) = problem.num_components, levels
    turns = np.arange(len(for_moves), dtype=np.int32)
    offset = 1 + (for_partners * (size - 1)).astype(np.int32).clip(max=size - 2)
    pairs = lax.rem(jnp.stack([turns, turns + offset], axis=1), np.int32(size))
    num_rows = jnp.sum(table.present, dtype=law.loc.dtype)

    def move_next(state: tuple[Any, Parameters]) -> tuple[Any, Parameters]:
        first, law = state
        is_waiting = _overlap(_take(law, pairs), num_rows) & (turns >= first)
        turn = jnp.min(jnp.where(is_waiting, turns, np.int32(len(turns))))

        def move() -> Parameters:
            return _move(for_moves[turn], problem, table, law, pairs[turn], num_rows)

        return turn + 1, lax.cond(turn < len(turns), move, lambda: law)

    return lax.while_loop(lambda state: state[0] < len(turns), move_next, (np.int32(0), law))[1]


class _Parts(NamedTuple):
    """The two parts of each component's weight."""

    axial: Array
    uniform: Array

    @classmethod
    def of(cls, law: Parameters) -> "_Parts":
        z, knee = _scaled(law)
        odds = z * (z / (z + knee))
        return cls(law.weights * (odds / (1 + odds)), law.weights / (1 + odds))


def _scaled(law: Parameters) -> tuple[Array, float]:
    """z and z₀, for odds of z² / (z + z₀). That is near the true odds, and has a simple inverse."""
    dim = law.loc.shape[-1]
    return jnp.abs(law.kappa) * (2 / dim), 1 + 3 / dim


def _take(law: Parameters, places: Array) -> Parameters:
    return jax.tree.map(lambda leaf: leaf.at[places].get(mode="promise_in_bounds"), law)


def _overlap(pairs: Parameters, num_rows: Array) -> Array:
    """Which pairs (K, 2) to move. The answer is the same all along an orbit, as it must be."""
    axial, uniform = _Parts.of(pairs)
    _, sin2 = squared_cos_sin(pairs.loc[:, 0], pairs.loc[:, 1])
    between = axial[:, 0] * axial[:, 1] * sin2 / axial.sum(axis=1)
    ratio = between * pairs.loc.shape[-1] / uniform.sum(axis=1)
    is_held = ratio * num_rows * pairs.weights.sum(axis=1) > _MIN_ROWS_APART
    return (pairs.kappa[:, 0] * pairs.kappa[:, 1] > 0) & (ratio < _MAX_VARIANCE_RATIO) & is_held


def _along_orbit(pair: Parameters, turn: Array, shift: Array) -> Parameters:
    """The pairs (M, 2) that lie these angles and shifts (M,) away."""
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
    """log of dw dκ dκ′ dμ dμ′ over dv dv′ d(log odds ratio), up to a constant on each orbit."""
    (z, knee), dim = _scaled(pairs), pairs.loc.shape[-1]
    slope = z * (z + knee) / (z + 2 * knee)  # of z, in the log odds
    return jnp.sum(jnp.log(slope * pairs.weights) - dim / 2 * jnp.log(_Parts.of(pairs).axial), -1)


def _log_prior(problem: Problem, pair: Array, candidates: Parameters) -> Array:
    """Up to a constant. Each place may have its own prior, so all K are scored."""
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
    """Of `law` with each candidate in its pair's place, up to a constant."""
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
    present, (for_width, for_choice) = _take(law, pair), levels[-1]
    excess = jnp.maximum(rows * present.weights.sum() / _ROWS_AT_FULL_WIDTH, 1)
    # All are scattered about one centre, so none of them is special. The first is the present pair.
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
