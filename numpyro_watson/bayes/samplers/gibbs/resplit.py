"""A move that divides the mass of two overlapping components anew, with the labels summed out.

Where two components overlap, the data determine their combined second moment well, but say little
about how it is divided between them, so the posterior has a long ridge. Given the labels, a sweep
(one iteration of the Gibbs sampler) can take only a short step along that ridge. This move jumps
along it.

Each component is approximated by an axial part of weight m and a uniform part, whose ratio is its
odds, as below. Write v = √m μ, for the axis μ. For two components whose κ have the same sign, two
maps preserve the combined second moment:

- a rotation of their vectors by an angle θ, (v, v′) ↦ (v cos θ + v′ sin θ, v′ cos θ − v sin θ), and
- a transfer of weight between their uniform parts, which shifts the log ratio of their odds.

These maps form a group, and a pair's orbit is the set of pairs to which they can take it. The move
draws candidates from the current pair's orbit, and picks one of them or the current pair in
proportion to the posterior density on the orbit. This is Liu and Sabatti's generalised Gibbs step.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from numpyro_watson.families.components import Parameters
from numpyro_watson.geometry import squared_cos_sin

# An approximation to a component's second moment, with which pairs of components are moved.
#
# A component of weight w and axis μ has about the second moment of two parts together. The axial
# part, of weight m, lies exactly on the axis if κ > 0, and in the plane orthogonal to it if κ < 0.
# The uniform part has weight w − m. Call m / (w − m) the component's odds.
#
# With z = 2|κ|/p and z₀ = 1 + 3/p, the odds are taken to be z² / (z + z₀). That is close to the
# odds that would match the second moment exactly, and has a simple inverse.

# A pair overlaps if the ratio of its between-component variance to its within-component variance is
# below this. With equal weights, the axes are then within 2.8 standard deviations of each other.
MAX_VARIANCE_RATIO = 2.0


class Parts(NamedTuple):
    """Each component's weight w, divided into its axial part m and its uniform part w − m."""

    axial: Array
    uniform: Array

    @classmethod
    def of(cls, law: Parameters) -> "Parts":
        z, knee = _scaled(law)
        odds = z * (z / (z + knee))
        return cls(law.weights * (odds / (1 + odds)), law.weights / (1 + odds))


def _scaled(law: Parameters) -> tuple[Array, float]:
    """Return z and z₀."""
    dim = law.loc.shape[-1]
    return jnp.abs(law.kappa) * (2 / dim), _knee(dim)


def _knee(dim: int) -> float:
    return 1 + 3 / dim


def kappa_at(dim: int, odds: Array) -> Array:
    """Return the |κ| that has these odds."""
    return (odds / 2 + jnp.sqrt(odds * (odds / 4 + _knee(dim)))) * (dim / 2)


def kappa_slope(law: Parameters) -> Array:
    """Return d|κ| / d(log odds), up to a constant factor."""
    z, knee = _scaled(law)
    return z * (z + knee) / (z + 2 * knee)


def variance_ratio(pairs: Parameters) -> Array:
    """Return each of the `pairs`' (m, 2) variance between its components over that within them.

    The ratio is small if the axes are close, and also if either component is almost empty.
    """
    axial, uniform = Parts.of(pairs)
    _, sin2 = squared_cos_sin(pairs.loc[:, 0], pairs.loc[:, 1])
    between = axial[:, 0] * axial[:, 1] * sin2 / axial.sum(axis=1)
    return between * pairs.loc.shape[-1] / uniform.sum(axis=1)


# The widths of the window from which candidates are drawn: in the angle of rotation, in radians,
# and in the log odds ratio.
_TURN, _SHIFT = 1.1, 2.2
# More rows make the posterior narrower. If a pair has r times this many rows, with r > 1, both
# widths are divided by a random factor between 1 and √r.
_ROWS_AT_FULL_WIDTH = 200
# A pair is skipped if its variance ratio times its number of rows is below this, as happens when
# one of the two components is almost empty.
_MIN_ROWS_APART = 0.1


def overlap(pairs: Parameters, num_rows: Array) -> Array:
    """Return which of the `pairs` (moves, 2) to move: those that overlap and share κ's sign.

    The answer is the same at every point of an orbit, as it must be for the move to leave the
    posterior invariant.
    """
    ratio = variance_ratio(pairs)
    is_held = ratio * num_rows * pairs.weights.sum(axis=1) > _MIN_ROWS_APART
    return (pairs.kappa[:, 0] * pairs.kappa[:, 1] > 0) & (ratio < MAX_VARIANCE_RATIO) & is_held


def _along_orbit(pair: Parameters, turn: Array, shift: Array) -> Parameters:
    """Return the M pairs (M, 2) that `pair` becomes under each `turn` and `shift` (M,).

    `turn` is the angle of rotation, and `shift` is subtracted from the log odds ratio of the first
    component to the second.
    """
    old, dim = Parts.of(pair), pair.loc.shape[-1]
    v = jnp.sqrt(old.axial)[:, None] * pair.loc
    fellow = v[::-1] * np.array([[1], [-1]], v.dtype)
    v = jnp.cos(turn)[:, None, None] * v + jnp.sin(turn)[:, None, None] * fellow
    axial = jnp.sum(v**2, axis=-1)
    shares = (
        axial * (old.uniform / old.axial) * jnp.exp(shift[:, None] * np.array([0.5, -0.5], v.dtype))
    )
    uniform = shares * (old.uniform.sum() / shares.sum(axis=1, keepdims=True))
    kappa = jnp.sign(pair.kappa) * kappa_at(dim, axial / uniform)
    return Parameters(axial + uniform, v * lax.rsqrt(axial)[..., None], kappa)


def _log_volume(pairs: Parameters) -> Array:
    """Return the log Jacobian that turns a posterior density into a density on the orbit.

    The Jacobian is dw dκ dκ′ dμ dμ′ over dv dv′ d(log odds ratio), up to a factor that is constant
    on each orbit.
    """
    dim, slope = pairs.loc.shape[-1], kappa_slope(pairs)
    return jnp.sum(jnp.log(slope * pairs.weights) - dim / 2 * jnp.log(Parts.of(pairs).axial), -1)


def propose(levels: Array, pair: Parameters, num_rows: Array) -> tuple[Parameters, Array]:
    """Return M candidates (M, 2) from the orbit of `pair`, and the log factor (M,) of each.

    `levels` (M + 1, 2) are uniform random numbers, and `num_rows` counts the table's rows.
    """
    excess = jnp.maximum(num_rows * pair.weights.sum() / _ROWS_AT_FULL_WIDTH, 1)
    # Candidate 0 is the current pair. All the candidates, that one included, are uniform in one
    # randomly placed window, so the proposal is symmetric in them and needs no correction.
    steps = (levels[:-1] - levels[0]) * excess ** (-levels[-1, 0] / 2)
    candidates = _along_orbit(pair, _TURN * steps[:, 0], _SHIFT * steps[:, 1])
    return candidates, _log_volume(candidates)
