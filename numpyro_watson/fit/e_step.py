"""The E-step: one pass that assigns rows to components and adds up what the M-step needs."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from numpyro_watson.fit.blocks import Blocks, pack_form
from numpyro_watson.fit.model import Components, Model
from numpyro_watson.geometry import squared_cos_sin
from numpyro_watson.special.kummer import watson_moments

# In float32, a mean cos² or sin² below this has too few digits as a difference from one, and is
# taken from residuals instead. In float64 the cap on κ leaves eight digits.
FLOAT32_RESOLUTION = 1e-3


class Sums(NamedTuple):
    """Weighted sums over the rows, whose weights total one."""

    score: Array  # the mean log-likelihood plus log_ring_area
    mass: Array  # (K,)
    rows: Array  # (K,): rows in each component, whatever their weights
    moment: Array  # packed scatter matrices, or else each one's product with its axis (K, p)
    shares: Array | None  # (blocks, K, rows): weight × responsibility, if the M-step may need it


def empty_shares(blocks: Blocks, num_components: int) -> Array | None:
    """Room for `Sums.shares`. Passes reuse it, so that one over a few blocks is cheap."""
    if blocks.outer is not None and blocks.x.dtype == jnp.float64:
        return None
    num_blocks, num_rows = blocks.weight.shape
    return jnp.zeros((num_blocks, num_components, num_rows), blocks.x.dtype)


def e_step(
    key: Array, model: Model, blocks: Blocks, components: Components, shares: Array | None
) -> Sums:
    """Assign rows by `model.assignment`. The score is the mixture's in every case."""
    log_joint = log_joint_density(model, components)

    def assign(i: Any) -> tuple[Array, Array, Array]:
        logits = log_joint(blocks.x[i], None if blocks.outer is None else blocks.outer[i])
        top = column_max(logits)
        if model.diametrical:
            return one_hot(jnp.argmax(logits, axis=0), logits), jnp.ones_like(top), top
        odds = jnp.exp(logits - top)
        total = jnp.ones(len(odds), odds.dtype) @ odds  # faster than a sum over the short axis
        score = top + jnp.log(total)
        if model.assignment == "soft":
            return odds, total, score
        if model.assignment == "hard":
            labels = jnp.argmax(logits, axis=0)
        else:
            labels = draw_labels(jax.random.fold_in(key, i), odds)
        return one_hot(labels, logits), jnp.ones_like(total), score

    return _add_up(blocks, components.loc, shares, assign)


def label_step(blocks: Blocks, labels: Array, loc: Array, shares: Array | None) -> Sums:
    """The sums for given labels (blocks, rows), in place of a first E-step."""

    def assign(i: Any) -> tuple[Array, Array, Array]:
        ones = jnp.ones_like(blocks.weight[i])
        return one_hot(labels[i], loc), ones, ones

    return _add_up(blocks, loc, shares, assign)


def log_joint_density(
    model: Model, components: Components
) -> Callable[[Array, Array | None], Array]:
    """A function from unit columns (p, n) to log(weight × density) + log_ring_area, (K, n)."""
    weights, loc, kappa = components
    if model.diametrical:
        return lambda x, outer: (loc @ x) ** 2
    level = (jnp.log(weights) - watson_moments(model.dim, kappa).log_integral_scaled)[:, None]
    kappa = kappa[:, None]
    peak = jnp.maximum(kappa, 0)

    def by_products(x: Array, outer: Array | None) -> Array:
        t = (loc @ x) ** 2 if outer is None else pack_form(loc) @ outer
        return kappa * t + (level - peak)

    def by_residuals(x: Array, outer: Array | None) -> Array:
        t, s = lax.map(lambda axis: squared_cos_sin(x, axis[:, None], axis=0), loc)
        return jnp.where(kappa > 0, -kappa * s, kappa * t) + level

    if loc.dtype == jnp.float64:
        return by_products
    sharp = jnp.max(jnp.abs(kappa)) * FLOAT32_RESOLUTION > (model.dim - 1) / 2
    return lambda x, outer: lax.cond(sharp, by_residuals, by_products, x, outer)


def _add_up(
    blocks: Blocks,
    loc: Array,
    shares: Array | None,
    assign: Callable[[Any], tuple[Array, Array, Array]],
) -> Sums:
    """`assign` gives a block's odds (K, rows), their column totals, and each row's score."""

    def step(i: Any, sums: Sums) -> Sums:
        odds, total, score = assign(i)
        weight, x = blocks.weight[i], blocks.x[i]
        share = odds * (weight / total)
        moment = (share * (loc @ x)) @ x.T if blocks.outer is None else share @ blocks.outer[i].T
        return Sums(
            sums.score + weight @ score,
            sums.mass + odds @ (weight / total),
            sums.rows + odds @ ((weight > 0) / total),
            sums.moment + moment,
            None if sums.shares is None else sums.shares.at[i].set(share),
        )

    width = (blocks.x if blocks.outer is None else blocks.outer).shape[1]
    zero = jnp.zeros(len(loc), loc.dtype)
    sums = blocks.fold(
        step, Sums(zero[0], zero, zero, jnp.zeros((len(loc), width), loc.dtype), shares)
    )
    return sums._replace(score=sums.score / jnp.sum(sums.mass))


def column_max(logits: Array) -> Array:
    """The maximum over a short first axis, where ``jnp.max`` is several times slower on CPU."""
    lowest = jnp.array(-jnp.inf, logits.dtype)
    top = lax.reduce(logits, lowest, lambda a, b: jnp.where(a > b, a, b), (0,))
    return lax.optimization_barrier(top)


def one_hot(labels: Array, like: Array) -> Array:
    """Indicators (K, n), with the K and the type of `like`."""
    return (labels == jnp.arange(len(like))[:, None]).astype(like.dtype)


def draw_labels(key: Array, odds: Array) -> Array:
    """One label for each column of `odds` (K, n)."""
    cumulative = jnp.cumsum(odds, axis=0)
    level = jax.random.uniform(key, odds.shape[1:], odds.dtype) * cumulative[-1]
    return jnp.sum(cumulative[:-1] <= level, axis=0)
