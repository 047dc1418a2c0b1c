"""The M-step's candidate axes: for each component, the best cap and the best girdle.

Small p has every scatter matrix from the E-step. For larger p the E-step gives only Sμ, which is
one step of the power method and enough for a cap. More passes are made only for a component that
is a girdle or may be about to become one.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from numpyro_watson.em.e_step import FLOAT32_RESOLUTION, Assignment, Sums
from numpyro_watson.em.model import Model
from numpyro_watson.families.concentration import MAX_CONCENTRATION, MIN_GIRDLE_SPREAD, solve
from numpyro_watson.geometry import normalize_on_host, renormalize
from numpyro_watson.linalg.eigenvectors import (
    Shares,
    power_method,
    solve_directly,
    solve_without_matrices,
)
from numpyro_watson.linalg.scatter import Axis, extreme_axes
from numpyro_watson.special.kummer import log_density
from numpyro_watson.tables.blocks import Block
from numpyro_watson.tables.rows import unpack
from numpyro_watson.tables.sources import AnyBlocks

_MAX_SCATTER_SIZE = 2**25  # numbers in all K scatter matrices


class Effort(NamedTuple):
    """What an M-step does beyond raising the likelihood."""

    survey: Array  # check whether any cap would be better as a girdle
    polish: Array  # find the caps' axes to full accuracy


class Candidates(NamedTuple):
    axes: Axis  # caps and girdles, stacked as (2, K, ...)
    solved: Array  # (K,): whose girdles were computed
    unsettled: Array  # (2, K): axes that an iterative solver left short of full accuracy


def candidate_axes(
    blocks: AnyBlocks,
    assignment: Assignment,
    sums: Sums,
    filled: Array,
    eligible: Array,
    effort: Effort,
) -> Candidates:
    """From the `sums` of the E-step that made this `assignment`."""
    model, loc, kappa, _ = assignment.log_joint
    shares, mass = Partial(Assignment.shares, assignment), jnp.where(filled, sums.mass, 1)
    moment, unsettled = sums.moment / mass[:, None], jnp.zeros((2, len(mass)), bool)
    if model.packed:
        axes, solved = extreme_axes(unpack(moment, loc.shape[1])), filled
    else:
        solved = filled & ((kappa < 0) | (model.kind == "girdle"))
        cap, moving = power_method(
            blocks, shares, mass, loc, moment, effort.polish & filled & ~solved
        )
        if model.kind == "auto":
            solved |= effort.survey & filled & eligible & _girdle_could_win(model, cap)
        if model.shared_concentration:
            solved = filled & jnp.any(solved)
        axes = jax.tree.map(lambda leaf: jnp.stack([leaf, leaf]), cap)
        wanted = jnp.stack([solved | moving, solved])
        girdles = jnp.where(kappa[:, None] < 0, loc, 0)
        axes, unsettled, vague = blocks.cond(
            jnp.any(wanted),
            lambda: _solve(blocks, shares, mass, axes, wanted, girdles, effort.polish),
            lambda: (axes, unsettled, unsettled),
        )
        # A girdle that is still sinking may rest on missing rank. The cap in its place is in doubt.
        passed_over = vague[1] & (kappa >= 0)
        solved, unsettled = solved & ~passed_over, unsettled | passed_over
    if loc.dtype == jnp.float32 and not model.diametrical:
        in_play = jnp.stack([filled, solved & (model.kind != "bipolar")])
        coarse = in_play & (jnp.stack([axes.s[0], axes.t[1]]) < FLOAT32_RESOLUTION)
        axes = blocks.cond(
            jnp.any(coarse), lambda: _measure(blocks, shares, mass, axes, coarse), lambda: axes
        )
    return Candidates(axes, solved, unsettled)


@jax.jit
def _girdle_could_win(model: Model, cap: Axis) -> Array:
    """False where the cap beats even a girdle at the limit of κ."""
    _, fit = solve(model.dim, "sra_karp", jnp.bool(False), cap.t, cap.s)
    one = jnp.ones((), fit.dtype)
    return fit < log_density(model.dim, -MAX_CONCENTRATION * one, 0 * one, one)


def _solve(
    blocks: AnyBlocks,
    shares: Shares,
    mass: Array,
    axes: Axis,
    wanted: Array,
    girdles: Array,
    polish: Array,
) -> tuple[Axis, Array, Array]:
    """Eigenvectors for the `wanted` (2, K) axes. `girdles` (K, p) are zero where none is known."""
    size, dim = girdles.shape
    if not blocks.is_sparse and size * dim**2 <= _MAX_SCATTER_SIZE:
        none = jnp.zeros_like(wanted)
        return solve_directly(blocks, shares, mass, axes, wanted[0]), none, none
    generic = general_position(1, dim, girdles.dtype)
    is_known = jnp.any(girdles != 0, axis=1, keepdims=True)
    # A girdle's normal is an eigenvector already, so it would be a dead end as a start for the cap.
    loc = jnp.stack(
        [jnp.where(is_known, generic, axes.loc[0]), jnp.where(is_known, girdles, generic)]
    )
    return solve_without_matrices(blocks, shares, mass, axes._replace(loc=loc), wanted, polish)


def general_position(size: int, dim: int, dtype: np.dtype) -> Array:
    """Axes that are orthogonal to no eigenvector, and so can start any iteration."""
    loc = np.random.default_rng(0).normal(size=dim)
    return jnp.broadcast_to(normalize_on_host(loc).astype(dtype), (size, dim))


def _measure(blocks: AnyBlocks, shares: Shares, mass: Array, axes: Axis, wanted: Array) -> Axis:
    """Take the `wanted` (2, K) spreads from the rows' residuals."""
    loc = renormalize(axes.loc)
    t, s = blocks.sum(_spreads, shares, loc) / mass
    return axes._replace(t=jnp.where(wanted, t, axes.t), s=jnp.where(wanted, s, axes.s))


def _spreads(block: Block, shares: Shares, loc: Array) -> Array:
    squares = jnp.stack(block.rows.squared_cos_sin(loc.reshape(-1, loc.shape[-1])))
    return jnp.sum(squares.reshape(2, *loc.shape[:2], -1) * shares(block), axis=-1)


def spans_its_space(blocks: AnyBlocks) -> Array:
    """False if all the rows lie in one hyperplane, so that every girdle rests on missing rank."""
    one = jnp.ones((2, 1), blocks.totals.weight.dtype)
    loc = general_position(2, blocks.layout.dim, one.dtype)[:, None]
    start, polish = Axis(loc, one, one), jnp.bool(True)
    axes, _, _ = _solve(blocks, Partial(_whole), one[0], start, one > 0, 0 * loc[0], polish)
    return blocks.sum(_mean_square, axes.loc[1]) > MIN_GIRDLE_SPREAD


def _whole(block: Block) -> Array:
    return block.weight[None]


def _mean_square(block: Block, loc: Array) -> Array:
    return block.rows.cos(loc)[0] ** 2 @ block.weight
