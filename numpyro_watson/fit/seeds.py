"""Random starting components, drawn from the rows."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from numpyro_watson.fit.model import Components
from numpyro_watson.geometry import normalize

STRATEGIES = ("spread", "random")

_POOL_ROWS = 2048
# Seeds are broad, so that the first E-step leaves every component a share of the rows.
_CAP_KAPPA_PER_DIM = 2.0
_GIRDLE_KAPPA_PER_DIM = -5.0


class Pool(NamedTuple):
    """A weighted sample of the rows, so that seeding costs the same for any n."""

    x: Array
    weight: Array


def draw_pool(key: Array, x: Array, weight: Array, num_components: int) -> Pool:
    """Stratified sampling, which misses no row of a small table with equal weights."""
    size = max(_POOL_ROWS, 8 * num_components)
    # Half of the pool is drawn evenly, so that a few heavy rows cannot fill it.
    chance = weight + (weight > 0) / jnp.count_nonzero(weight).astype(x.dtype)
    cumulative = jnp.cumsum(chance)
    levels = jnp.arange(size, dtype=x.dtype) + jax.random.uniform(key, (size,), x.dtype)
    rows = jnp.searchsorted(cumulative, levels / size * cumulative[-1], side="right")
    rows = jnp.minimum(rows, len(x) - 1)
    return Pool(x[rows], jnp.where(weight > 0, weight / chance, 0)[rows])


def draw_seeds(
    key: Array, pool: Pool, dim: int, active: Array, girdle_share: Array, strategy: str
) -> Components:
    """One component for each entry of `active`, a girdle with probability `girdle_share`.

    A cap is centred on a row, and a girdle passes through two. "spread" picks each row in
    proportion to its squared sine to the nearest seed so far: k-means++ for axes.
    """
    dtype = pool.x.dtype

    def draw_one(distance: Array, k: Array) -> tuple[Array, tuple[Array, Array]]:
        choice_key, normal_key = jax.random.split(jax.random.fold_in(key, k))
        levels = jax.random.uniform(choice_key, (3,), dtype)
        # The floor covers a table with fewer distinct rows than components.
        cumulative = jnp.cumsum(pool.weight * (distance + jnp.finfo(dtype).eps ** 2))
        rows = jnp.sum(cumulative[:-1] <= levels[:2, None] * cumulative[-1], axis=1)
        first, second = pool.x[rows]
        is_girdle = levels[2] < girdle_share
        normal = jax.random.normal(normal_key, first.shape, dtype)
        loc = jnp.where(is_girdle, _orthogonal_to(first, second, normal), first)
        t = (pool.x @ loc) ** 2
        to_seed = jnp.where(is_girdle, t * dim / 2, 1 - t)
        to_seed = jnp.where(to_seed > 4 * jnp.finfo(dtype).eps, to_seed, 0)
        if strategy == "random":
            to_seed = jnp.sign(to_seed)
        return jnp.clip(to_seed, 0, distance), (loc, is_girdle)

    seeds: Any = lax.scan(draw_one, jnp.ones_like(pool.weight), jnp.arange(len(active)))[1]
    loc, is_girdle = seeds
    kappa = dim * jnp.where(is_girdle, _GIRDLE_KAPPA_PER_DIM, _CAP_KAPPA_PER_DIM)
    return Components((active / jnp.sum(active)).astype(dtype), loc, (kappa * active).astype(dtype))


def _orthogonal_to(first: Array, second: Array, vector: Array) -> Array:
    """The direction of `vector` less its parts along two unit rows; one row, in the plane."""
    vector -= first * (first @ vector)
    if len(vector) > 2:
        second -= first * (first @ second)
        vector -= second * (second @ vector) / (second @ second + jnp.finfo(vector.dtype).eps)
    return normalize(vector)
