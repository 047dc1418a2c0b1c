"""Watson components in EM: their log-densities, and equations (4.4) and (4.5) of Sra and Karp.

A component becomes a cap (κ ≥ 0) about the top eigenvector of its scatter matrix S, or a girdle
(κ ≤ 0) about the bottom one. Arrays that start with (2, K) hold the cap's value and then the
girdle's. An axis's t is the rows' mean cos² to it, and s is 1 − t.

A pass is one reading of the table's blocks (batches of rows), and `shares(block)` gives each row's
weight times its responsibility. A mixture's `form.now` is true if its run allows only caps.
"""

import math
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from numpyro_watson.families.components import MAX_CONCENTRATION, Components, Mixture, Parameters
from numpyro_watson.families.steps import SEED_STEP, Stage, Sums, Update, is_filled, pooling_shares
from numpyro_watson.families.watson.concentration import choose, girdle_penalty, solve
from numpyro_watson.geometry import (
    FLOAT32_RESOLUTION,
    MAX_UNROLLED_DIM,
    excess_length,
    log_sphere_area,
    squared_cos_sin,
)
from numpyro_watson.linalg.axes import solve_where, with_precise_normals, with_precise_spreads
from numpyro_watson.linalg.eigenvectors import Shares, power_method
from numpyro_watson.linalg.scatter import Axis, extreme_axes
from numpyro_watson.special.kummer import axis_information, watson_moments
from numpyro_watson.special.moments import tilt
from numpyro_watson.tables.rows import (
    FEW_ROWS,
    Rows,
    squared_cos_sin_where,
    squared_modulus,
    unpack,
)
from numpyro_watson.tables.sources import AnyBlocks


def watsons(loc: Array, kappa: Array) -> Components:
    """Build real Watson components, with their log-normalisers.

    To keep digits, each log-normaliser has max(κ, 0) and the constant `log_ring_area` subtracted.
    """
    return Components(loc, kappa, watson_moments(loc.shape[-1], kappa).log_integral_scaled)


def as_mixture(parameters: Parameters) -> Mixture:
    return Mixture(parameters.weights, watsons(parameters.loc, parameters.kappa))


def log_joint(dim: int, mixture: Mixture, rows: Rows, num_parts: int = 1) -> Array:
    """Return log(mixing weight × density) + `log_ring_area` for each component and row, (K, n).

    `dim` is the real dimension of a row, and `num_parts` is 2 if the rows are complex.

    For large κ, the exponent κ cos² − κ cancels badly in float32. It is then computed as −κ sin²,
    with the sine taken from each row's residual from the axis, which is slower.
    """
    loc, kappa, log_normalizer, _ = mixture.components
    kappa, level = kappa[:, None], (jnp.log(mixture.weights) - log_normalizer)[:, None]
    # The products are taken outside the branches, so that XLA can reuse them in the M-step's sums.
    # They are squared inside, which saves a pass over the rows.
    products = rows.inner_products(loc)

    def by_products() -> Array:
        # A cap's cos² is near its axis's squared length, which is subtracted first so that no
        # rounding is shared by all rows. At κ = 0 the derivative is then a girdle's, as the
        # log-normaliser's is.
        is_cap = (kappa > 0).astype(loc.dtype)
        excess = excess_length(loc)[:, None] if loc.dtype == jnp.float32 else 0
        return kappa * (squared_modulus(products) - is_cap) + (level - is_cap * kappa * excess)

    if loc.dtype == jnp.float64:
        return by_products()
    is_narrow = loc.shape[1] <= MAX_UNROLLED_DIM
    is_sharp = jnp.abs(kappa) * FLOAT32_RESOLUTION > (dim - num_parts) / 2

    def by_residuals() -> Array:
        precise = tilt(kappa, *squared_cos_sin_where(rows, loc, is_sharp[:, 0])) + level
        return precise if is_narrow else jnp.where(is_sharp, precise, by_products())

    if is_narrow and products[0].shape[1] <= FEW_ROWS:
        return by_residuals()
    return lax.cond(jnp.any(is_sharp), by_residuals, by_products)


# When the E-step forms no matrices, testing whether a cap should become a girdle costs extra
# passes. So apart from steps that may be a run's last, the test is made at most at the start and at
# iterations 4, 16, 64 and so on: often while the components are moving, and rarely afterwards.
_GIRDLE_CHECKS = np.array([0, *(4**power for power in range(1, 10))], np.int32)


def m_step(
    family: Any, blocks: AnyBlocks, shares: Shares, sums: Sums, old: Mixture, stage: Stage
) -> Update:
    """Find each component's best cap and best girdle, and keep the better of the two."""
    filled = is_filled(sums.mass)
    # A component with fewer rows than dimensions lies in a hyperplane, apart from rows of tiny
    # responsibility. A girdle would fit it spuriously well, so it may not become one.
    eligible = filled & ~old.form.now & (sums.rows > family.columns - 0.5)
    if family.forms_matrices:
        scatter = sums.means if sums.means.ndim == 3 else unpack(sums.means, blocks.layout.dim)
        axes, has_girdle = extreme_axes(scatter, family.num_parts), filled
        unsettled = jnp.zeros(axes.t.shape, bool)
    else:
        axes, has_girdle, unsettled = _axes_by_passes(
            family, blocks, shares, sums, old.components, eligible, stage
        )
    if family.kind == "girdle":  # a tight cluster is otherwise fitted by a cap
        axes = with_precise_normals(blocks, shares, sums.safe_mass, axes, filled, stage.exact)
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
    """Find the axes of caps and girdles from the E-step's Sμ, with further passes where needed.

    Returns:
        The axes (2, K), which components (K,) have a usable axis for a girdle, and which axes
        (2, K) are short of full accuracy.
    """
    filled, mass = is_filled(sums.mass), sums.safe_mass
    has_girdle = filled & ((old.kappa < 0) | (family.kind == "girdle"))
    polish = stage.exact & filled & ~has_girdle
    caps, moving = power_method(blocks, shares, mass, old.loc, sums.means, polish)
    if family.kind == "auto":
        is_check = family.seeding.tries_girdles & jnp.any(stage.step + 1 == _GIRDLE_CHECKS)
        could_win = _girdle_could_win(family.dim, family.num_parts, caps)
        has_girdle |= (stage.exact | is_check) & eligible & could_win
    if family.shared_concentration:
        has_girdle = filled & jnp.any(has_girdle)
    wanted = jnp.stack([has_girdle | moving, has_girdle])
    girdles = jnp.where(old.kappa[:, None] < 0, old.loc, 0)
    axes, unsettled, unknown = solve_where(blocks, shares, mass, caps, wanted, girdles, stage.exact)
    # If the solver stopped while the smallest eigenvalue was still falling, the rows may span fewer
    # than p dimensions, and the girdle would be degenerate. A cap then stays a cap, and is reported
    # as approximate.
    passed_over = unknown[1] & (old.kappa >= 0)
    return axes, has_girdle & ~passed_over, unsettled | passed_over


@partial(jax.jit, static_argnums=(0, 1))
def _girdle_could_win(dim: int, num_parts: int, caps: Axis) -> Array:
    """Flag the components (K,) whose cap is less likely than the best conceivable girdle.

    That girdle has |κ| at its upper limit and every row on its equator. Its log-density comes from
    a normal approximation to the coordinate along its axis.
    """
    precision = MAX_CONCENTRATION + (dim - num_parts - 2) / 2
    best_girdle = num_parts / 2 * math.log(precision / math.pi) - log_sphere_area(dim - num_parts)
    return (
        solve(dim, "sra_karp", jnp.bool(False), caps.t, caps.s, num_parts).log_likelihood
        < best_girdle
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
    """Solve for the κ of each cap and girdle, keep the better, and measure how far it moved."""
    dim, filled, is_seed = family.dim, is_filled(sums.mass), stage.step == SEED_STEP
    old = mixture.components
    established = ~mixture.form.now & ~is_seed & (old.kappa < 0)
    # In the first M-step, the given labels or starting components decide each class. A girdle has
    # then had no chance to select rows that suit it, so a count of zero turns its penalty off.
    rows = jnp.where(is_seed, 0, sums.rows)
    t, s = jnp.where(filled, axes.t, 0.5), jnp.where(filled, axes.s, 0.5)

    def handicap(kappa: Array) -> Array:
        penalty = family.num_parts * girdle_penalty(family.columns, rows, kappa)
        if family.shared_concentration:
            return jnp.sum(penalty) / jnp.maximum(jnp.sum(rows), 1)
        return penalty / jnp.maximum(rows, 1)

    if family.shared_concentration:
        share = pooling_shares(sums.mass)
        t, s = (t @ share)[:, None], (s @ share)[:, None]
        eligible, established = jnp.all(eligible | ~filled), jnp.all(established | ~filled)
    solver = partial(solve, dim, family.method, num_parts=family.num_parts)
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
    distance = axis_information(dim, new.kappa, chosen(t), chosen(s), family.num_parts)
    distance *= squared_cos_sin(family.as_given(new.loc), family.as_given(old.loc))[1]
    distance += found.information * (new.kappa - old.kappa) ** 2
    return Update(new, jnp.any(chosen(unsettled)), distance)
