"""The M-step's candidate axes: for each component, the best cap and the best girdle.

Small p has every scatter matrix from the E-step. For larger p the E-step gives only Sμ, which is
one step of the power method and enough for a cap. A scatter matrix is then formed only for a
component that is a girdle or may be about to become one.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from numpyro_watson.fit.blocks import Blocks, unpack
from numpyro_watson.fit.concentration import MAX_CONCENTRATION, MIN_GIRDLE_SPREAD, Axis, solve
from numpyro_watson.fit.e_step import FLOAT32_RESOLUTION, Sums
from numpyro_watson.fit.model import Components, Model
from numpyro_watson.fit.scatter import extreme_axes
from numpyro_watson.geometry import squared_cos_sin
from numpyro_watson.special.kummer import log_density


class Effort(NamedTuple):
    """What an M-step does beyond raising the likelihood."""

    survey: Array  # check whether any cap would be better as a girdle
    polish: Array  # find the caps' axes to full accuracy


def candidate_axes(
    model: Model,
    blocks: Blocks,
    sums: Sums,
    old: Components,
    filled: Array,
    eligible: Array,
    effort: Effort,
) -> tuple[Axis, Array]:
    """Caps and girdles stacked as (2, K, ...), and which components' girdles were computed."""
    mass = jnp.where(filled, sums.mass, 1)
    moment = sums.moment / mass[:, None]
    if blocks.outer is not None:
        axes, solved = extreme_axes(unpack(moment, blocks.x.shape[1])), filled
    else:
        assert sums.shares is not None
        solved = filled & ((old.kappa < 0) | (model.kind == "girdle"))
        polish = effort.polish & filled & ~solved
        cap, moving = _power_method(blocks, sums.shares, mass, old.loc, moment, polish)
        solved |= moving
        if model.kind == "auto":
            solved |= effort.survey & filled & eligible & _girdle_could_win(model.dim, cap)
        if model.shared_concentration:
            solved = filled & jnp.any(solved)
        axes = _solve_directly(blocks, sums.shares, mass, cap, solved)
    if blocks.x.dtype == jnp.float32 and not model.diametrical:
        assert sums.shares is not None
        in_play = jnp.stack([filled, solved & (model.kind != "bipolar")])
        spread = jnp.stack([axes.s[0], axes.t[1]])
        axes = _measure(blocks, sums.shares, mass, axes, in_play & (spread < FLOAT32_RESOLUTION))
    return axes, solved


class _Power(NamedTuple):
    axis: Axis
    moving: Array
    passes: Array


def _power_method(
    blocks: Blocks, shares: Array, mass: Array, loc: Array, pull: Array, polish: Array
) -> tuple[Axis, Array]:
    """One step from `pull` = Sμ, and more for those to `polish`. Also says which still move."""
    tolerance = float(jnp.finfo(loc.dtype).eps) ** (2 / 3)
    max_passes = loc.shape[1] // 4  # about the cost of forming the scatter matrices

    def step(loc: Array, pull: Array, passes: Array) -> _Power:
        size, t = jnp.linalg.norm(pull, axis=1), jnp.sum(loc * pull, axis=1)
        usable = (t > 0) & (size > 0)
        new = jnp.where(usable[:, None], pull / size[:, None], loc)
        # |Sμ|²/μᵀSμ lies between the old axis's t and the new one's, so the likelihood rises.
        t = jnp.where(usable, jnp.minimum(size**2 / t, 1), 0)
        moving = ~usable | (jnp.linalg.norm(new - loc, axis=1) > tolerance)
        return _Power(Axis(new, t, 1 - t), polish & moving, passes + 1)

    def again(state: _Power) -> _Power:
        loc = state.axis.loc
        pull = blocks.sum(lambda i: (shares[i] * (loc @ blocks.x[i])) @ blocks.x[i].T)
        return step(loc, pull / mass[:, None], state.passes)

    axis, moving, _ = lax.while_loop(
        lambda state: jnp.any(state.moving) & (state.passes <= max_passes),
        again,
        step(loc, pull, jnp.int32(0)),
    )
    return axis, moving


def _girdle_could_win(dim: int, cap: Axis) -> Array:
    """False where the cap beats even a girdle at the limit of κ."""
    _, fit = solve(dim, "sra_karp", jnp.bool(False), cap.t, cap.s)
    one = jnp.ones((), fit.dtype)
    return fit < log_density(dim, -MAX_CONCENTRATION * one, 0 * one, one)


def _solve_directly(blocks: Blocks, shares: Array, mass: Array, cap: Axis, wanted: Array) -> Axis:
    """Replace the `wanted` components' axes by eigenvectors, one scatter matrix at a time."""

    def solve_one(k: Array, axes: Axis) -> Axis:
        scatter = blocks.sum(lambda i: (blocks.x[i] * shares[i, k]) @ blocks.x[i].T)
        return jax.tree.map(lambda a, b: a.at[:, k].set(b), axes, extreme_axes(scatter / mass[k]))

    return _for_each(wanted, solve_one, jax.tree.map(lambda leaf: jnp.stack([leaf, leaf]), cap))


def _measure(blocks: Blocks, shares: Array, mass: Array, axes: Axis, wanted: Array) -> Axis:
    """Take the `wanted` (2, K) spreads from the rows' residuals."""

    def measure_one(index: Array, axes: Axis) -> Axis:
        side, k = jnp.divmod(index, len(mass))
        loc = axes.loc[side, k, :, None]
        loc /= jnp.linalg.norm(loc)
        t, s = (
            blocks.sum(
                lambda i: jnp.stack(squared_cos_sin(blocks.x[i], loc, axis=0)) @ shares[i, k]
            )
            / mass[k]
        )
        return axes._replace(t=axes.t.at[side, k].set(t), s=axes.s.at[side, k].set(s))

    return _for_each(wanted.ravel(), measure_one, axes)


def _for_each(wanted: Array, update: Any, axes: Axis) -> Axis:
    """Apply ``update(index, axes)`` at each true index, at no cost for the others."""

    def step(state: tuple[Array, Axis]) -> tuple[Array, Axis]:
        index = jnp.argmax(state[0])
        return state[0].at[index].set(False), update(index, state[1])

    return lax.while_loop(lambda state: jnp.any(state[0]), step, (wanted, axes))[1]


def spans_its_space(blocks: Blocks) -> Array:
    """False if all the rows lie in one hyperplane, so that every girdle rests on missing rank."""
    scatter = blocks.sum(lambda i: (blocks.x[i] * blocks.weight[i]) @ blocks.x[i].T)
    normal = extreme_axes(scatter).loc[1]
    t = blocks.sum(lambda i: blocks.weight[i] @ (normal @ blocks.x[i]) ** 2)
    return t > MIN_GIRDLE_SPREAD
