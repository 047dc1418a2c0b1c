"""A Watson mixture's slope and observed information, by Louis's formula, in one pass over the rows.

The parameters are held as (K, p + 2): each component's log-weight, its κ, and a shift of its axis.
They are scaled so that their information would be the identity if the labels were known.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from numpyro_watson.em.assignment import soft
from numpyro_watson.families.concentration import is_at_limit
from numpyro_watson.families.watson_density import Parameters
from numpyro_watson.inputs.checks import spoil_unless
from numpyro_watson.special.kummer import axis_information, watson_shape
from numpyro_watson.special.moments import Moments, moments
from numpyro_watson.special.quadrature import difference, tilt
from numpyro_watson.special.watson_rule import watson_rule
from numpyro_watson.tables.blocks import Block
from numpyro_watson.tables.sources import AnyBlocks

_MAX_NUMBERS = 2**23  # in the rows' gradients at one time


class Information(NamedTuple):
    """For a mean row."""

    score: Array  # the log-likelihood plus log_ring_area
    num_rows: Array  # NaN if traced input was bad
    by_kappa: Array  # (K,): the Fisher information of a labelled row about κ
    by_axis: Array  # (K,): and about each direction in which the axis can turn
    scales: Array  # (K, p + 2): each parameter's unit, or zero where it is held fixed
    slope: Array  # (K, p + 2): the score's gradient, in the columns after the first
    matrix: Array | None  # minus its Hessian; None for one component, which needs none


def measure(blocks: AnyBlocks, parameters: Parameters) -> Information:
    weights, loc, kappa = parameters
    dim = loc.shape[1]
    law = moments(watson_rule, 2, *watson_shape(dim, kappa), kappa)
    by_kappa, by_axis = law.central[0], axis_information(dim, kappa, law.mean, law.complement)
    own = jnp.column_stack([by_kappa, by_axis[:, None] * jnp.ones_like(loc)])
    labelled = weights[:, None] * jnp.column_stack(
        [jnp.ones_like(kappa), ~is_at_limit(kappa)[:, None] * own]
    )
    scales = jnp.where(labelled > 0, lax.rsqrt(labelled), 0)

    score, slope, matrix = blocks.sum(_block_terms, parameters, law, scales)
    if matrix is not None:  # the weights are divided by their total
        first = jnp.pad(jnp.sqrt(weights)[:, None], ((0, 0), (0, dim + 1))).ravel()
        matrix += jnp.diag(jnp.sign(first)) - jnp.outer(first, first)
    num_rows = spoil_unless(blocks.totals.valid, blocks.totals.weight)
    return Information(score, num_rows, by_kappa, by_axis, scales, slope, matrix)


def _block_terms(block: Block, parameters: Parameters, law: Moments, scales: Array) -> tuple:
    (weights, loc, kappa), rows = parameters, block.rows
    size, dim = loc.shape
    cos, (t, s) = rows.cos(loc), rows.squared_cos_sin(loc)
    logits = tilt(kappa[:, None], t, s) + (jnp.log(weights) - law.log_integral_scaled)[:, None]
    odds, total, score = soft(logits, block, None)
    chance = odds / total
    excess = difference(t, s, law.mean[:, None], law.complement[:, None])

    share = chance * block.weight
    pull = rows.combine(share * cos, dim)
    turn = 2 * kappa[:, None] * (pull - loc * jnp.sum(loc * pull, axis=1, keepdims=True))
    slope = scales * jnp.column_stack([0 * kappa, jnp.sum(share * excess, axis=1), turn])
    if size == 1:
        return score, slope, None

    columns = rows.cos(jnp.eye(dim, dtype=loc.dtype)), block.weight, chance, cos, excess
    num_pieces = -(-scales.size * len(total) // _MAX_NUMBERS)
    if num_pieces == 1:
        return score, slope, _matrix(parameters, law, scales, *columns)

    def cut(values: Array) -> Array:
        values = jnp.pad(values, [(0, 0)] * (values.ndim - 1) + [(0, -len(total) % num_pieces)])
        return jnp.moveaxis(values.reshape(*values.shape[:-1], num_pieces, -1), -2, 0)

    def add(matrix: Array, piece: tuple) -> tuple[Array, None]:
        return matrix + _matrix(parameters, law, scales, *piece), None

    zeros = jnp.zeros((scales.size, scales.size), loc.dtype)
    return score, slope, lax.scan(add, zeros, jax.tree.map(cut, columns))[0]


def _matrix(
    parameters: Parameters,
    law: Moments,
    scales: Array,
    x: Array,
    weight: Array,
    chance: Array,
    cos: Array,
    excess: Array,
) -> Array:
    """The information if the labels were known, less the variance of the gradient over them."""
    _, loc, kappa = parameters
    (size, dim), share = loc.shape, chance * weight
    residual = x - loc[:, :, None] * cos[:, None]  # (K, p, n)

    def stacked(*parts: Array) -> Array:
        """Scaled values (K, p + 2, n), from those for the weight, for κ and for the axis."""
        return scales[:, :, None] * jnp.concatenate(parts, axis=1)

    def products(a: Array, b: Array) -> Array:
        return jnp.einsum("kin,kjn->kij", a * share[:, None], b)

    one, zero = jnp.ones_like(cos[:, None]), jnp.zeros_like(cos[:, None])
    gradient = stacked(one, excess[:, None], 2 * (kappa[:, None] * cos)[:, None] * residual)
    # A labelled row's Hessian is −g′ in κ, 2 cos · r between κ and the axis, and
    # 2κ (r rᵀ − cos² P) in the axis, for the residual r and the projection P across the axis.
    across = stacked(zero, zero, residual)
    mixed = products(stacked(zero, cos[:, None], 0 * residual), across)
    hessian = 2 * (kappa[:, None, None] * products(across, across) + mixed + mixed.mT)
    projection = jnp.eye(dim, dtype=loc.dtype) - loc[:, :, None] * loc[:, None]
    bend = jnp.pad(projection, ((0, 0), (2, 0), (2, 0)))
    bend *= (2 * kappa * jnp.sum(share * cos**2, axis=1))[:, None, None]
    bend = bend.at[:, 1, 1].set(law.central[0] * jnp.sum(share, axis=1))
    own = bend * scales[:, :, None] * scales[:, None] - hessian - products(gradient, gradient)

    mean = (chance[:, None] * gradient).reshape(scales.size, -1)
    diagonal = own[:, :, None] * jnp.eye(size, dtype=loc.dtype)[:, None, :, None]
    return diagonal.reshape(scales.size, scales.size) + (mean * weight) @ mean.T
