"""Quadrature for the tilted Beta law with any a, b > 0: a trapezoid rule in sinh-spaced logits.

In u = logit t the density t^a s^b exp(κt) is smooth and has one mode, so the trapezoid rule
converges geometrically. The grid is centred on the mode of the law with a + 1 and b + 1, which
stays where the integrand bends even when a or b is nearly zero.
"""

import jax
import jax.numpy as jnp
from jax import Array

from numpyro_watson.special.moments import Nodes, log1pmx, tilt

_NUM_NODES = {4: 96, 8: 192}  # by bytes of a float
_REACH = 64.0  # logits either side of the centre; beyond them each tail is a pure exponential
_REACH_IN_WIDTHS = 1000.0  # a narrower peak has nothing left by this many standard deviations


def beta_rule(a: Array, b: Array, kappa: Array) -> Nodes:
    """Nodes whose integral is M(a, a + b, κ)."""
    t, s = _mode(a + 1, b + 1, kappa), _mode(b + 1, a + 1, -kappa)
    node_t, node_s, weight = _trapezoid(a, b, t, s)

    # The same rule at κ = 0 gives the Beta function. Log-gammas would cancel at large c.
    t0, s0 = (a + 1) / (a + b + 2), (b + 1) / (a + b + 2)
    untilted = jnp.sum(_trapezoid(a, b, t0, s0)[2], axis=-1)
    log_jacobians = jnp.log(t0 / t) + jnp.log(s0 / s)

    # The height of the peak, in forms whose terms all have one sign. At the mode,
    # t − t0 = κts / (a + b + 2).
    shift = kappa * t * s
    fall = (a + 1) * log1pmx(shift / (a + 1), t / t0) + (b + 1) * log1pmx(-shift / (b + 1), s / s0)
    rate = kappa / (a + b + 2)
    rise = (a + 1) * log1pmx(-rate * s, t0 / t) + (b + 1) * log1pmx(rate * t, s0 / s)
    log_peak = jnp.where(kappa > 0, kappa * t0 - rise, kappa * t + fall)
    log_peak_scaled = tilt(kappa, t, s) + fall
    return Nodes(
        node_t,
        node_s,
        weight / untilted[..., None],
        log_peak + log_jacobians,
        log_peak_scaled + log_jacobians,
    )


def _mode(a: Array, b: Array, kappa: Array) -> Array:
    """The root in (0, 1) of κt² − (κ − a − b) t − a."""
    c, size = a + b, jnp.abs(kappa)
    half_root = jnp.hypot((size - c) / 2, jnp.sqrt(size) * jnp.sqrt(jnp.where(kappa > 0, a, b)))
    half_excess = (kappa - c) / 2
    return jnp.where(kappa < c, a / (half_root - half_excess), (half_root + half_excess) / kappa)


def _trapezoid(a: Array, b: Array, t: Array, s: Array) -> tuple[Array, Array, Array]:
    """Nodes and weights around the centre (t, s), relative to the density there."""
    a, b, t, s = (value[..., None] for value in (a, b, t, s))
    num_nodes = _NUM_NODES[t.dtype.itemsize]
    width = jax.lax.rsqrt((a + 1) * s**2 + (b + 1) * t**2)
    scale = jnp.minimum(2 * width, 1.5)
    end = jnp.arcsinh(jnp.minimum(_REACH, _REACH_IN_WIDTHS * width) / scale)
    v = end * jnp.linspace(-1, 1, num_nodes, dtype=t.dtype)
    x = scale * jnp.sinh(v)
    step = scale * jnp.cosh(v) * (2 * end / (num_nodes - 1))

    s_ratio = 1 / (s + t * jnp.exp(x))
    t_ratio = jnp.exp(x) * s_ratio
    change = jnp.expm1(x) * s_ratio
    # The terms linear in t cancel at the mode, κ among them, and are left out analytically.
    exponent = (a + 1) * log1pmx(s * change, t_ratio) + (b + 1) * log1pmx(-t * change, s_ratio)
    weight = step * jnp.exp(exponent - jnp.log(t_ratio * s_ratio))

    zero, one = jnp.zeros_like(t), jnp.ones_like(t)
    tails = [_tail_mass(a, b, t, s, x, step), _tail_mass(b, a, s, t, -x, step)]
    return (
        jnp.concatenate([t * t_ratio, zero, one], axis=-1),
        jnp.concatenate([s * s_ratio, one, zero], axis=-1),
        jnp.concatenate([weight, *tails], axis=-1),
    )


def _tail_mass(a: Array, b: Array, t: Array, s: Array, x: Array, step: Array) -> Array:
    """The mass that the grid misses at t = 0, where the density decays as slowly as exp(ax).

    exp(ax) / (1 + exp(x))^(a+1) has the same tail and integrates to 1/a, so the grid misses the
    same share of both.
    """
    log_height = (1 - a) * jnp.log(s) + (a + 1) + (b + 1) * log1pmx(t / s, 1 / s)
    covered = step * jnp.exp(a * x - (a + 1) * jax.nn.softplus(x))
    missed = 1 / a - jnp.sum(covered, axis=-1, keepdims=True)
    return jnp.where(a < 1, jnp.exp(log_height) * missed, 0)
