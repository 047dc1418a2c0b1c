"""Exact Watson draws: the angle from the axis by rejection, then a uniform direction around it."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from numpyro_watson.special.kummer import watson_moments, watson_shape
from numpyro_watson.special.quadrature import difference
from numpyro_watson.special.watson_rule import Latitude, Profile

# The envelope is a staircase over the profile's window, which scales with the peak, so most
# proposals are accepted whatever p and κ are. The mass outside the window is below the resolution
# of a uniform variate.
_NUM_CELLS = 64
_MAX_ROUNDS = 200  # reached with finite κ less often than once in 1e100 draws


@partial(jax.jit, static_argnames="shape")
def sample_watson(key: Array, loc: Array, kappa: Array, shape: tuple[int, ...]) -> Array:
    """Draws of shape ``shape + (p,)``, differentiable in the unit vectors `loc` and in `kappa`."""
    dim = loc.shape[-1]
    angle_key, direction_key = jax.random.split(key)
    cos, sin = _sample_angle(dim, shape, angle_key, kappa)
    normal = jax.random.normal(direction_key, (*shape, dim), loc.dtype)
    is_first = jnp.arange(dim) == 0
    around = jnp.where(is_first, 0, normal)
    around /= jnp.linalg.norm(around, axis=-1, keepdims=True)
    # The reflection that swaps the first coordinate axis with ±loc takes `around` to a direction
    # orthogonal to loc. Unlike a projection, it loses no digits when the two are nearly parallel.
    mirror = loc + jnp.where(is_first, jnp.where(loc < 0, -1, 1), 0)
    overlap = jnp.sum(around * loc, axis=-1, keepdims=True)
    around -= mirror * overlap * (2 / jnp.sum(mirror**2, axis=-1, keepdims=True))
    signed_cos = jnp.where(normal[..., 0] < 0, -cos, cos)
    return signed_cos[..., None] * loc + sin[..., None] * around


class _Rejection(NamedTuple):
    fraction: Array  # how far across the window each draw lies; NaN until one is accepted
    round: Array


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _sample_angle(
    dim: int, shape: tuple[int, ...], key: Array, kappa: Array
) -> tuple[Array, Array]:
    """Cosine and sine of the angle from the axis, in [0, π/2]."""
    profile = Profile(watson_shape(dim, kappa)[1], kappa)
    start, end = profile.window()
    heights = _envelope(Profile(profile.b, kappa[..., None]))
    cumulative = jnp.cumsum(heights, axis=-1)
    usable = jnp.isfinite(kappa)
    first_cell = _NUM_CELLS * jnp.arange(kappa.size).reshape(kappa.shape)

    def propose(state: _Rejection) -> _Rejection:
        round_key = jax.random.fold_in(key, state.round)
        which, where, level = jax.random.uniform(round_key, (3, *shape), kappa.dtype)
        cell = _search(cumulative.ravel(), first_cell, which * cumulative[..., -1])
        fraction = ((cell - first_cell).astype(kappa.dtype) + where) / _NUM_CELLS
        point = start.toward(end, fraction)
        density = jnp.exp(profile.log_density(point.t, point.s)) * point.jacobian
        accept = jnp.isnan(state.fraction) & (level * heights.ravel()[cell] < density)
        return _Rejection(jnp.where(accept, fraction, state.fraction), state.round + 1)

    fraction, _ = lax.while_loop(
        lambda state: jnp.any(jnp.isnan(state.fraction) & usable) & (state.round < _MAX_ROUNDS),
        propose,
        _Rejection(jnp.full(shape, jnp.nan, kappa.dtype), jnp.int32(0)),
    )
    point = start.toward(end, jnp.where(usable, fraction, jnp.nan))
    return point.cos, point.sin


def _envelope(profile: Profile) -> Array:
    """An upper bound on the density of y in each cell, along a last dimension of size 1."""
    start, end = profile.window()
    edges = start.toward(end, jnp.linspace(0, 1, _NUM_CELLS + 1, dtype=profile.kappa.dtype))
    at_edges = profile.log_density(edges.t, edges.s)
    # The log-density is concave in t, so it peaks at an edge unless the cell holds the mode.
    mode = Profile(profile.b - 0.5, profile.kappa).pivot
    beyond_mode = difference(edges.t, edges.s, *mode) < 0
    holds_mode = ~beyond_mode[..., :-1] & beyond_mode[..., 1:]
    highest = jnp.maximum(at_edges[..., :-1], at_edges[..., 1:])
    highest = jnp.where(holds_mode, jnp.fmax(highest, profile.log_density(*mode)), highest)
    return jnp.exp(highest) * edges.jacobian[..., 1:]


def _search(cumulative: Array, first_cell: Array, target: Array) -> Array:
    """The first cell, of the `_NUM_CELLS` from `first_cell` on, whose total exceeds `target`."""

    def bisect(level: Array, cell: Array) -> Array:
        half = _NUM_CELLS >> (level + 1)
        return jnp.where(cumulative[cell + half - 1] <= target, cell + half, cell)

    first_cell = jnp.broadcast_to(first_cell, target.shape)
    return lax.fori_loop(0, _NUM_CELLS.bit_length() - 1, bisect, first_cell)


@_sample_angle.defjvp
def _sample_angle_jvp(dim: int, shape: tuple[int, ...], primals: Any, tangents: Any) -> Any:
    cos, sin = _sample_angle(dim, shape, *primals)
    turn = _angle_slope(dim, primals[1], cos, sin) * tangents[1]
    return (cos, sin), (-sin * turn, cos * turn)


def _angle_slope(dim: int, kappa: Array, cos: Array, sin: Array) -> Array:
    """dθ/dκ at a fixed quantile: −∫ (t − g) f dθ′ / f(θ), from either end of the range to θ."""
    kappa, cos, sin = kappa[..., None], cos[..., None], sin[..., None]
    profile = Profile(watson_shape(dim, kappa)[1], kappa)
    moments = watson_moments(dim, kappa)
    y = sin * lax.rsqrt(1 + cos)
    point = Latitude(y, cos / (1 + y))
    # From the end on the draw's side of the mean, the integrand keeps one sign.
    nearer_axis = difference(point.t, point.s, moments.mean, moments.complement) > 0
    window = Profile(*lax.stop_gradient(tuple(profile))).window()
    t, s, weight = profile.integrate(jax.tree.map(partial(jnp.where, nearer_axis), *window), point)
    excess = difference(t, s, moments.mean, moments.complement)
    return -jnp.sum(weight * excess * jnp.exp(-profile.log_density(point.t, point.s)), axis=-1)
