"""An approximation to a component's second moment, with which pairs of components are moved.

A component of weight w and axis μ has about the second moment of two parts together. The axial
part, of weight m, lies exactly on the axis if κ > 0, and in the plane orthogonal to it if κ < 0.
The uniform part has weight w − m. Call m / (w − m) the component's odds.

With z = 2|κ|/p and z₀ = 1 + 3/p, the odds are taken to be z² / (z + z₀). That is close to the odds
that would match the second moment exactly, and has a simple inverse.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from numpyro_watson.families.components import Parameters
from numpyro_watson.geometry import squared_cos_sin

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
