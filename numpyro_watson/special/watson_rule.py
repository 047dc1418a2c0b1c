"""Quadrature for the Watson case a = 1/2, b = (p − 1)/2: Gauss–Legendre over the peak.

With |μ·x| = 1 − y², the density of y on [0, 1] is smooth up to both ends for every integer p, and
an interval that holds all its mass has a closed form. This needs a third of the general rule's
nodes, and the sampler reuses the same density.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from numpyro_watson.special.moments import Nodes, difference, log1pmx

# By bytes of a float. The node counts are set by the widest window, at κ ≈ b + √(2b · depth).
_NUM_NODES = {4: 32, 8: 60}
_DEPTH = {4: 21.0, 8: 40.0}  # outside the window the log-density is this far below its peak


class Latitude(NamedTuple):
    """A value of y, from 0 at the axis to 1 at the equator, with 1 − y beside it."""

    y: Array
    rest: Array

    @classmethod
    def from_squares(cls, t: Array, s: Array) -> "Latitude":
        cos = jnp.sqrt(t)
        y = jnp.sqrt(s / (1 + cos))
        return cls(y, cos / (1 + y))

    @property
    def cos(self) -> Array:
        return self.rest * (1 + self.y)

    @property
    def sin(self) -> Array:
        return self.y * jnp.sqrt(1 + self.cos)

    @property
    def t(self) -> Array:
        return self.cos**2

    @property
    def s(self) -> Array:
        return self.y**2 * (1 + self.cos)

    @property
    def jacobian(self) -> Array:
        """The derivative of the angle from the axis with respect to y."""
        # XLA would turn 2/√u into rsqrt, which without AVX-512 stops a whole loop vectorising.
        return 2 * jnp.sqrt(1 + self.cos) / (1 + self.cos)

    def toward(self, other: "Latitude", fraction: Array) -> "Latitude":
        return Latitude(
            self.y * (1 - fraction) + other.y * fraction,
            self.rest * (1 - fraction) + other.rest * fraction,
        )

    def distance_to(self, other: "Latitude") -> Array:
        return difference(other.y, other.rest, self.y, self.rest)


class Profile(NamedTuple):
    """The density sin^(2b−1)θ · exp(κ cos²θ) of the angle θ from the axis, up to a constant."""

    b: Array
    kappa: Array

    @property
    def pivot(self) -> tuple[Array, Array]:
        """The (t, s) at which s^b exp(κt) peaks. Densities are taken relative to this point."""
        inside = self.kappa > self.b
        larger = jnp.where(inside, self.kappa, self.b)
        return (larger - self.b) / larger, self.b / larger

    def log_density(self, t: Array, s: Array) -> Array:
        pivot_t, pivot_s = self.pivot
        power = self.b - 0.5
        offset = difference(t, s, pivot_t, pivot_s)
        slope = jnp.where(self.kappa > self.b, 0.5 / pivot_s, self.kappa - power)
        # At p = 2 the power is zero, and s = 0 has a finite density.
        curve = log1pmx(-offset / pivot_s, jnp.where(power > 0, s / pivot_s, 1))
        return power * curve + slope * offset

    def window(self) -> tuple[Latitude, Latitude]:
        """The ends, nearer the axis and nearer the equator, of an interval with all the mass."""
        t, s = self.pivot
        depth = _DEPTH[t.dtype.itemsize]
        spread = jnp.sqrt(2 * depth * self.b)
        # Solves b x²/2 + slope · x = depth, since log(1 − x) + x ≤ −x²/2.
        slope = jnp.maximum(self.b - self.kappa, 0)
        inward = jnp.minimum(depth / (slope / 2 + jnp.hypot(slope, spread) / 2), 1)
        # x − log(1 + x) ≥ d once x ≥ √(2d) + d.
        outward = (spread + depth) / self.b
        return (
            Latitude.from_squares(t + s * inward, s * (1 - inward)),
            Latitude.from_squares(
                jnp.maximum(t - s * outward, 0), jnp.minimum(s * (1 + outward), 1)
            ),
        )

    def integrate(
        self, start: Latitude, end: Latitude, extra_nodes: int = 0
    ) -> tuple[Array, Array, Array]:
        """Nodes t, s and signed weights from `start` to `end`, along a last dimension of size 1."""
        dtype = self.kappa.dtype
        roots, weights = np.polynomial.legendre.leggauss(_NUM_NODES[dtype.itemsize] + extra_nodes)
        nodes = start.toward(end, jnp.asarray((roots + 1) / 2, dtype))
        step = start.distance_to(end) * jnp.asarray(weights / 2, dtype) * nodes.jacobian
        return nodes.t, nodes.s, step * jnp.exp(self.log_density(nodes.t, nodes.s))


def watson_rule(a: Array, b: Array, kappa: Array) -> Nodes:
    """Nodes whose integral is ∫ sin^(2b−1)θ exp(κ cos²θ) dθ over [0, π/2]; `a` must be 1/2.

    That is M(1/2, b + 1/2, κ) times a constant, which drops out of the moments.
    """
    del a
    profile = Profile(b[..., None], kappa[..., None])
    odds = jnp.maximum(kappa - b, 0) / b  # t/s at the pivot
    log_s = -jnp.log1p(odds)
    return Nodes(
        *profile.integrate(*profile.window()),
        log_factor=-b * log1pmx(odds, 1 + odds) - log_s / 2,
        log_factor_scaled=(b - 0.5) * log_s - jnp.clip(kappa, 0, b),
    )


def complex_watson_rule(a: Array, b: Array, kappa: Array) -> Nodes:
    """The same with a factor of cos θ, a polynomial in y. It gives M(1, b + 1, κ), for a = 1."""
    nodes = watson_rule(a, b, kappa)
    return nodes._replace(weight=nodes.weight * jnp.sqrt(nodes.t))
