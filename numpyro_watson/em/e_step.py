"""The E-step: one pass that assigns rows to components and adds up what the M-step needs."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from numpyro_watson.em.model import Components, Model
from numpyro_watson.special.kummer import watson_moments
from numpyro_watson.special.quadrature import tilt
from numpyro_watson.tables.blocks import Block
from numpyro_watson.tables.rows import DenseRows, Rows
from numpyro_watson.tables.sources import AnyBlocks

# In float32, a mean cos² or sin² below this has too few digits as a difference from one, and is
# taken from residuals instead. In float64 the cap on κ leaves eight digits.
FLOAT32_RESOLUTION = 1e-3
_RULED_OUT = -1e30  # a logit; finite, since a row of weight zero may have no label


class LogJoint(NamedTuple):
    """A function from n rows to log(weight × density) + log_ring_area, (K, n)."""

    model: Model
    loc: Array
    kappa: Array
    level: Array

    def __call__(self, rows: Rows, cos: Array | None = None) -> Array:
        kappa, level = self.kappa[:, None], self.level[:, None]

        def squares() -> Array:
            return (rows.cos(self.loc) if cos is None else cos) ** 2

        def by_products() -> Array:
            # Unlike `maximum`, this has the normaliser's own one-sided derivative at κ = 0.
            return kappa * squares() + (level - jnp.where(kappa > 0, kappa, 0))

        def by_residuals() -> Array:
            t, s = rows.squared_cos_sin(self.loc)
            return tilt(kappa, t, s) + level

        if self.model.diametrical:
            return squares()
        if self.loc.dtype == jnp.float64:
            return by_products()
        sharp = jnp.max(jnp.abs(kappa)) * FLOAT32_RESOLUTION > (self.model.dim - 1) / 2
        return lax.cond(sharp, by_residuals, by_products)


@jax.jit
def log_joint_density(model: Model, components: Components) -> LogJoint:
    """Work out the normalisers once, for use on any number of rows."""
    weights, loc, kappa = components
    level = jnp.log(weights)
    if not model.diametrical:
        level -= watson_moments(model.dim, kappa).log_integral_scaled
    return LogJoint(model, loc, kappa, level)


class Assignment(NamedTuple):
    """How one E-step shares out the rows. Later passes repeat it, so no n × K array is kept."""

    log_joint: LogJoint
    key: Array
    by_labels: Array  # the table's labels decide, if it has any

    def odds(self, block: Block, cos: Array | None = None) -> tuple[Array, Array, Array]:
        """Responsibilities (K, n) up to their column totals, those totals, and the total score."""
        model, logits = self.log_joint.model, self.log_joint(block.rows, cos)
        if block.labels is not None:
            allowed = ~self.by_labels | (block.labels == jnp.arange(len(logits))[:, None])
            logits = jnp.where(allowed, logits, _RULED_OUT)
        top = column_max(logits)
        if model.diametrical:
            return one_hot(first_at(logits, top), logits), jnp.ones_like(top), block.weight @ top
        odds = jnp.exp(logits - top)
        total = jnp.ones(len(odds), odds.dtype) @ odds  # faster than a sum over the short axis
        score = block.weight @ top + block.weighted_log(total)
        if model.assignment == "soft":
            return odds, total, score
        if model.assignment == "hard":
            labels = first_at(logits, top)
        else:
            labels = draw_labels(jax.random.fold_in(self.key, block.number), odds)
        return one_hot(labels, logits), jnp.ones_like(total), score

    def shares(self, block: Block) -> Array:
        """Weight × responsibility, (K, n)."""
        odds, total, _ = self.odds(block)
        return odds * (block.weight / total)


class Sums(NamedTuple):
    """Weighted sums over the rows, whose weights total one."""

    score: Array  # the mean log-likelihood plus log_ring_area, whatever the assignment
    mass: Array  # (K,)
    rows: Array  # (K,): rows in each component, whatever their weights
    moment: Array  # packed scatter matrices, or else each one's product with its axis (K, p)

    @classmethod
    def blank(cls, model: Model, loc: Array) -> "Sums":
        size, width = loc.shape
        width = width * (width + 1) // 2 if model.packed else width
        zero = jnp.zeros(size, loc.dtype)
        return cls(jnp.zeros((), loc.dtype), zero, zero, jnp.zeros((size, width), loc.dtype))


def e_step(blocks: AnyBlocks, assignment: Assignment) -> Sums:
    """Assign the rows, and add up."""
    sums = blocks.sum(_block_sums, assignment)
    return sums._replace(score=sums.score / jnp.sum(sums.mass))


def _block_sums(block: Block, assignment: Assignment) -> Sums:
    rows, weight, loc = block.rows, block.weight, assignment.log_joint.loc
    cos = rows.cos(loc)
    odds, total, score = assignment.odds(block, cos)
    scale = weight / total
    if assignment.log_joint.model.packed:
        assert isinstance(rows, DenseRows)
        moment = rows.packed_scatter(odds, scale)
    else:
        moment = rows.combine(odds * scale * cos, loc.shape[1])
    mass = odds @ scale
    if block.common_weight is None:
        return Sums(score, mass, odds @ ((weight > 0) / total), moment)
    return Sums(score, mass, mass / jnp.where(mass > 0, block.common_weight, 1), moment)


def column_max(logits: Array) -> Array:
    """The maximum over a short first axis, where ``jnp.max`` is several times slower on CPU.

    The result must be used: inside a loop, an unused one crashes the compiler of JAX 0.10.2.
    """
    lowest = jnp.array(-jnp.inf, logits.dtype)
    top = lax.reduce(logits, lowest, lambda a, b: jnp.where(a > b, a, b), (0,))
    return lax.optimization_barrier(top)


def first_at(logits: Array, top: Array) -> Array:
    """The argmax over the first axis, given the maximum."""
    return jnp.argmax(logits >= top, axis=0)


def one_hot(labels: Array, like: Array) -> Array:
    """Indicators (K, n), with the K and the type of `like`."""
    return (labels == jnp.arange(len(like))[:, None]).astype(like.dtype)


def draw_labels(key: Array, odds: Array) -> Array:
    """One label for each column of `odds` (K, n)."""
    cumulative = jnp.cumsum(odds, axis=0)
    level = jax.random.uniform(key, odds.shape[1:], odds.dtype) * cumulative[-1]
    return jnp.sum(cumulative[:-1] <= level, axis=0)
