"""Exact Watson draws: the angle from the axis by rejection, then a uniform direction around it."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from numpyro_watson.geometry import dot, num_parts_of, square
from numpyro_watson.special.batching import piece_size
from numpyro_watson.special.kummer import watson_moments, watson_shape
from numpyro_watson.special.moments import difference
from numpyro_watson.special.watson_rule import Latitude, Profile
from numpyro_watson.tracing import for_platform, usual_promotion

# The envelope is a staircase over the profile's window, which scales with the peak, so most
# proposals are accepted whatever p and κ are. The mass outside the window is below the resolution
# of a uniform variate.
_NUM_CELLS = 64
_MAX_ROUNDS = 200  # reached with finite κ less often than once in 1e100 draws
_PIECE_SIZE = 2**17  # numbers; many draws are made in pieces that fit a CPU's cache
_RETRY_SHARE = 8  # rejected draws are retried in a buffer this many times smaller
_MIN_RETRY_ROOM = 32


@partial(jax.jit, static_argnames="shape")
def sample_watson(key: Array, loc: Array, kappa: Array, shape: tuple[int, ...]) -> Array:
    """Draws of shape ``shape + (p,)``, differentiable in the unit vectors `loc` and in `kappa`."""
    if not math.prod(shape):
        return jnp.zeros((*shape, loc.shape[-1]), loc.dtype)
    batch = jnp.broadcast_shapes(loc.shape[:-1], kappa.shape)
    inner = shape[len(shape) - len(batch) :]
    number, dim = math.prod(shape[: len(shape) - len(batch)]), loc.shape[-1]
    step = max(_PIECE_SIZE // (math.prod(inner) * dim), _NUM_CELLS)
    if number < 2 * step:
        return _sample_at_once(key, loc, kappa, shape)
    return _sample_in_pieces(key, loc, kappa, (number, *inner), step).reshape(*shape, dim)


@for_platform
def _sample_in_pieces(key: Array, loc: Array, kappa: Array, shape: tuple, step: int) -> Array:
    if shape[0] <= (step := piece_size(step)):
        return _sample_at_once(key, loc, kappa, shape)

    def add_piece(index: Array, draws: Array) -> Array:
        piece = _sample_at_once(jax.random.fold_in(key, index), loc, kappa, (step, *shape[1:]))
        # The last piece ends with the array, and so overwrites part of the one before.
        return lax.dynamic_update_slice_in_dim(draws, piece, index * step, axis=0)

    draws = jnp.zeros((*shape, loc.shape[-1]), jnp.result_type(loc, kappa))
    return lax.fori_loop(0, -(-shape[0] // step), add_piece, draws)


def _sample_at_once(key: Array, loc: Array, kappa: Array, shape: tuple[int, ...]) -> Array:
    dim, num_parts = loc.shape[-1], num_parts_of(loc)
    angle_key, direction_key = jax.random.split(key)
    cos, sin = _sample_angle(num_parts * dim, num_parts, shape, angle_key, kappa)
    normal = jax.random.normal(direction_key, (*shape, dim), loc.dtype)
    return (_at_angle if num_parts == 1 else _at_complex_angle)(loc, cos, sin, normal)


def _at_angle(loc: Array, cos: Array, sin: Array, normal: Array) -> Array:
    """At this angle from ±`loc`, in a direction that the `normal` draws make uniform."""
    is_first = jnp.arange(loc.shape[-1]) == 0
    around = jnp.where(is_first, 0, normal)
    length = jnp.sqrt(dot(around, around))
    # The reflection that swaps the first coordinate axis with ±loc takes `around` to a direction
    # orthogonal to loc. Unlike a projection, it loses no digits when the two are nearly parallel.
    mirror = loc + jnp.where(is_first, jnp.where(loc < 0, -1, 1), 0)
    overlap = dot(around, loc) * (2 / jnp.sum(mirror**2, axis=-1))
    around -= mirror * overlap[..., None]
    signed_cos = jnp.where(normal[..., 0] < 0, -cos, cos)
    return signed_cos[..., None] * loc + (sin / length)[..., None] * around


def _at_complex_angle(loc: Array, cos: Array, sin: Array, normal: Array) -> Array:
    """The same with a uniform phase. The reflection is of loc's largest coordinate, never 0."""
    is_pivot = jnp.arange(loc.shape[-1]) == jnp.argmax(square(loc), axis=-1)[..., None]

    def phase_of(vector: Array) -> Array:
        entry = jnp.sum(jnp.where(is_pivot, vector, 0), axis=-1, keepdims=True)
        return entry * lax.rsqrt(square(entry))

    around, mirror = jnp.where(is_pivot, 0, normal), loc + is_pivot * phase_of(loc)
    length = jnp.sqrt(jnp.sum(square(around), axis=-1))
    overlap = dot(around, mirror.conj()) * (2 / jnp.sum(square(mirror), axis=-1))
    around -= mirror * overlap[..., None]
    return cos[..., None] * phase_of(normal) * loc + (sin / length)[..., None] * around


@partial(jax.custom_jvp, nondiff_argnums=(0, 1, 2))
def _sample_angle(
    dim: int, num_parts: int, shape: tuple[int, ...], key: Array, kappa: Array
) -> tuple[Array, Array]:
    """Cosine and sine of the angle from the axis, in [0, π/2].

    About a complex axis, of `num_parts` 2, the angle's density has a further factor of its cosine.
    """
    b = watson_shape(dim, kappa, num_parts)[1]
    window = Profile(b, kappa).window()
    heights = _envelope(Profile(b, kappa.reshape(-1, 1)), num_parts)
    cumulative = jnp.cumsum(heights, axis=-1)
    laws = jnp.broadcast_to(
        jnp.arange(kappa.size, dtype=jnp.int32).reshape(kappa.shape), shape
    ).ravel()

    def propose(key: Array, laws: Array) -> Array:
        """How far across its window each proposal lies, or NaN if it is rejected."""

        def own(values: Array) -> Array:
            return values.ravel()[laws if kappa.size > 1 else 0]

        which, where = jax.random.uniform(key, (2, len(laws)), kappa.dtype)
        target, first_cell = which * own(cumulative[:, -1]), _NUM_CELLS * laws
        cell = _search(cumulative.ravel(), first_cell, target)
        fraction = ((cell - first_cell).astype(kappa.dtype) + where) / _NUM_CELLS
        start, end = jax.tree.map(own, window)
        point = start.toward(end, fraction)
        density = jnp.exp(Profile(b, own(kappa)).log_density(point.t, point.s)) * point.jacobian
        density *= point.cos if num_parts == 2 else 1
        # What the target leaves of its cell is uniform over the cell's height.
        return jnp.where(cumulative.ravel()[cell] - target <= density, fraction, jnp.nan)

    usable = jnp.isfinite(kappa)
    fraction = _until_accepted(key, propose, laws, jnp.broadcast_to(usable, shape).ravel())
    point = window[0].toward(window[1], jnp.where(usable, fraction.reshape(shape), jnp.nan))
    return point.cos, point.sin


def _until_accepted(
    key: Array, propose: Callable[[Array, Array], Array], laws: Array, usable: Array
) -> Array:
    """Propose for every draw, then again and again for the few that were rejected."""

    def is_unfinished(state: tuple[Array, Array], wanted: Array = usable) -> Array:
        return jnp.any(jnp.isnan(state[0]) & wanted) & (state[1] < _MAX_ROUNDS)

    def retry(values: Array, turn: Array, laws: Array, wanted: Array) -> tuple[Array, Array]:
        def again(state: tuple[Array, Array]) -> tuple[Array, Array]:
            new = propose(jax.random.fold_in(key, state[1]), laws)
            return jnp.where(jnp.isnan(state[0]), new, state[0]), state[1] + 1

        return lax.while_loop(partial(is_unfinished, wanted=wanted), again, (values, turn))

    room = len(laws) // _RETRY_SHARE
    if room < _MIN_RETRY_ROOM:
        blank = jnp.full_like(jax.eval_shape(propose, key, laws), jnp.nan)
        return retry(blank, jnp.int32(0), laws, usable)[0]

    def retry_some(state: tuple[Array, Array]) -> tuple[Array, Array]:
        values, turn = state
        (index,) = jnp.nonzero(jnp.isnan(values) & usable, size=room, fill_value=len(laws))
        blank = jnp.full(room, jnp.nan, values.dtype)
        new, turn = retry(blank, turn, laws[index], index < len(laws))
        return values.at[index].set(new, mode="drop"), turn

    first = propose(jax.random.fold_in(key, 0), laws)
    return lax.while_loop(is_unfinished, retry_some, (first, jnp.int32(1)))[0]


def _envelope(profile: Profile, num_parts: int) -> Array:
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
    return (
        jnp.exp(highest) * edges.jacobian[..., 1:] * (edges.cos[..., :-1] if num_parts == 2 else 1)
    )


def _search(cumulative: Array, first_cell: Array, target: Array) -> Array:
    """The first cell, of the `_NUM_CELLS` from `first_cell` on, whose total exceeds `target`."""

    def bisect(level: Array, cell: Array) -> Array:
        half = _NUM_CELLS >> (level + 1)
        return jnp.where(cumulative[cell + half - 1] <= target, cell + half, cell)

    return lax.fori_loop(0, _NUM_CELLS.bit_length() - 1, bisect, first_cell)


@_sample_angle.defjvp
@usual_promotion
def _sample_angle_jvp(
    dim: int, num_parts: int, shape: tuple[int, ...], primals: Any, tangents: Any
) -> Any:
    cos, sin = _sample_angle(dim, num_parts, shape, *primals)
    turn = _angle_slope(dim, num_parts, primals[1], cos, sin) * tangents[1]
    return (cos, sin), (-sin * turn, cos * turn)


def _angle_slope(dim: int, num_parts: int, kappa: Array, cos: Array, sin: Array) -> Array:
    """dθ/dκ at a fixed quantile: −∫ (t − g) f dθ′ / f(θ), from either end of the range to θ."""
    kappa, cos, sin = kappa[..., None], cos[..., None], sin[..., None]
    profile = Profile(watson_shape(dim, kappa, num_parts)[1], kappa)
    moments = watson_moments(dim, kappa, num_parts)
    y = sin * lax.rsqrt(1 + cos)
    point = Latitude(y, cos / (1 + y))
    # From the end on the draw's side of the mean, the integrand keeps one sign.
    nearer_axis = difference(point.t, point.s, moments.mean, moments.complement) > 0
    window = Profile(*lax.stop_gradient(tuple(profile))).window()
    t, s, weight = profile.integrate(jax.tree.map(partial(jnp.where, nearer_axis), *window), point)
    if num_parts == 2:
        weight *= jnp.sqrt(t) / cos
    excess = difference(t, s, moments.mean, moments.complement)
    return -jnp.sum(weight * excess * jnp.exp(-profile.log_density(point.t, point.s)), axis=-1)
