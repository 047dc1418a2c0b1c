"""The M-step of Watson components: equations (4.4) and (4.5) of Sra and Karp."""

import math
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from numpyro_watson.families.components import MAX_CONCENTRATION, Components, Mixture
from numpyro_watson.families.steps import SEED_STEP, Stage, Sums, Update, is_filled, pooling_shares
from numpyro_watson.families.watson.concentration import choose, girdle_penalty, solve
from numpyro_watson.geometry import as_complex, log_sphere_area, squared_cos_sin
from numpyro_watson.linalg.axes import solve_where, with_precise_spreads
from numpyro_watson.linalg.eigenvectors import Shares, power_method
from numpyro_watson.linalg.scatter import Axis, extreme_axes
from numpyro_watson.special.kummer import axis_information
from numpyro_watson.tables.rows import unpack
from numpyro_watson.tables.sources import AnyBlocks

# Caps are compared with girdles often while components move, and at a vanishing cost after.
_GIRDLE_CHECKS = np.array([0, *(4**power for power in range(1, 10))], np.int32)


def m_step(
    family: Any, blocks: AnyBlocks, shares: Shares, sums: Sums, old: Mixture, stage: Stage
) -> Update:
    """For each component, the best cap and the best girdle, and then the better of the two."""
    filled = is_filled(sums.mass)
    # With fewer rows than dimensions, only the tails of soft assignments leave a hyperplane.
    eligible = filled & ~old.form.now & (sums.rows > family.columns - 0.5)
    if family.forms_matrices:
        scatter = sums.means if sums.means.ndim == 3 else unpack(sums.means, blocks.layout.dim)
        axes, has_girdle = extreme_axes(scatter, family.rank), filled
        unsettled = jnp.zeros(axes.t.shape, bool)
    else:
        axes, has_girdle, unsettled = _axes_by_passes(
            family, blocks, shares, sums, old.components, eligible, stage
        )
    in_use = jnp.stack([filled, has_girdle & (family.kind != "bipolar")])
    axes = with_precise_spreads(blocks, shares, sums.safe_mass, axes, in_use)
    return _estimate(family, sums, old, axes, unsettled, eligible & has_girdle, stage)


def _axes_by_passes(
    family: Any,
    blocks: AnyBlocks,
    shares: Shares,
    sums: Sums,
    old: Components,
    eligible: Array,
    stage: Stage,
) -> tuple[Axis, Array, Array]:
    """Caps and girdles (2, K), from the E-step's Sμ and further passes.

    Also says which components' girdles were computed, and which axes are short of full accuracy.
    """
    filled, mass = is_filled(sums.mass), sums.safe_mass
    has_girdle = filled & ((old.kappa < 0) | (family.kind == "girdle"))
    polish = stage.exact & filled & ~has_girdle
    caps, moving = power_method(blocks, shares, mass, old.loc, sums.means, polish)
    if family.kind == "auto":
        is_check = family.seeding.tries_girdles & jnp.any(stage.step + 1 == _GIRDLE_CHECKS)
        could_win = _girdle_could_win(family.dim, family.rank, caps)
        has_girdle |= (stage.exact | is_check) & eligible & could_win
    if family.shared_concentration:
        has_girdle = filled & jnp.any(has_girdle)
    wanted = jnp.stack([has_girdle | moving, has_girdle])
    girdles = jnp.where(old.kappa[:, None] < 0, old.loc, 0)
    axes, unsettled, unknown = solve_where(blocks, shares, mass, caps, wanted, girdles, stage.exact)
    # While the smallest eigenvalue is still falling, the rows may span fewer than p dimensions. A
    # cap then stays a cap, and is reported as approximate.
    passed_over = unknown[1] & (old.kappa >= 0)
    return axes, has_girdle & ~passed_over, unsettled | passed_over


@partial(jax.jit, static_argnums=(0, 1))
def _girdle_could_win(dim: int, rank: int, caps: Axis) -> Array:
    """False where the cap beats even a girdle at the limit of κ, which is a normal law across."""
    precision = MAX_CONCENTRATION + (dim - rank - 2) / 2
    best_girdle = rank / 2 * math.log(precision / math.pi) - log_sphere_area(dim - rank)
    return (
        solve(dim, "sra_karp", jnp.bool(False), caps.t, caps.s, rank).log_likelihood < best_girdle
    )


@jax.jit
def _estimate(
    family: Any,
    sums: Sums,
    mixture: Mixture,
    axes: Axis,
    unsettled: Array,
    eligible: Array,
    stage: Stage,
) -> Update:
    """Solve for the κ of each cap and girdle, and keep the more likely of the two."""
    dim, filled, is_seed = family.dim, is_filled(sums.mass), stage.step == SEED_STEP
    old = mixture.components
    established = ~mixture.form.now & ~is_seed & (old.kappa < 0)
    # Labels and seeds fix the classes, so their girdles have not chosen their own rows.
    rows = jnp.where(is_seed, 0, sums.rows)
    t, s = jnp.where(filled, axes.t, 0.5), jnp.where(filled, axes.s, 0.5)

    def handicap(kappa: Array) -> Array:
        penalty = family.rank * girdle_penalty(family.columns, rows, kappa)
        if family.shared_concentration:
            return jnp.sum(penalty) / jnp.maximum(jnp.sum(rows), 1)
        return penalty / jnp.maximum(rows, 1)

    if family.shared_concentration:
        share = pooling_shares(sums.mass)
        t, s = (t @ share)[:, None], (s @ share)[:, None]
        eligible, established = jnp.all(eligible | ~filled), jnp.all(established | ~filled)
    solver = partial(solve, dim, family.method, rank=family.rank)
    is_girdle, found = choose(solver, family.kind, t, s, eligible, established, handicap)

    def chosen(pair: Array) -> Array:
        return jnp.where(is_girdle, pair[1], pair[0])

    loc = jnp.where(is_girdle[:, None], axes.loc[1], axes.loc[0])
    has_kappa = filled | family.shared_concentration  # an empty component is otherwise uniform
    new = Components(
        jnp.where(filled[:, None], loc, old.loc),
        jnp.where(has_kappa, found.kappa, 0),
        jnp.where(has_kappa, found.log_normalizer, family.uniform_log_normalizer),
    )
    distance = axis_information(dim, new.kappa, chosen(t), chosen(s), family.rank)
    ends = (new.loc, old.loc) if family.rank == 1 else (as_complex(new.loc), as_complex(old.loc))
    distance *= squared_cos_sin(*ends)[1]
    distance += found.information * (new.kappa - old.kappa) ** 2
    return Update(new, jnp.any(chosen(unsettled)), distance)
