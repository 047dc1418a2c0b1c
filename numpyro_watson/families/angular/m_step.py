"""The M-step of angular Gaussian components: Tyler's update, with no p × p matrix at a low rank.

A component's log-likelihood is −(d/2) Σᵢ shareᵢ (log|Σ| + p log qᵢ), where qᵢ = xᵢᴴ Σ⁻¹ xᵢ, a share
is a row's weight times its responsibility, and d is 2 for complex rows or else 1. Since log is
concave, a normal log-likelihood with the scatter matrix S = Σᵢ shareᵢ xᵢ xᵢᴴ / qᵢ bounds it below.

At a low rank only S U is formed, for the old axes U. Nyström's approximation S U (Uᴴ S U)⁻¹ Uᴴ S is
never above S, and equals S on those axes, so putting it in place of S gives another lower bound.
Its eigenvectors maximise that bound. The step therefore never lowers the likelihood, and at full
rank it is exactly Tyler's.

The likelihood has no maximum if one row holds over 1 / p of a component's weight, as any does in a
component of under p rows: an axis can turn to that row, whose q then shrinks and whose weight 1 / q
grows without end. So no heavy row may determine more than a fraction of an axis. That guarded step
is kept only if it too raises the likelihood.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from numpyro_watson.families.components import (
    MAX_CONCENTRATION,
    Components,
    coordinates,
    scatter_of,
    where_each,
)
from numpyro_watson.families.steps import SEED_STEP, Stage, Sums, Update, is_filled
from numpyro_watson.geometry import (
    FLOAT32_RESOLUTION,
    adjoint,
    as_complex,
    excess_length,
    square,
    times_i,
)
from numpyro_watson.linalg.eigenvectors import Shares
from numpyro_watson.runtime.host import branch, repeat
from numpyro_watson.special.batching import in_turn
from numpyro_watson.special.bingham_path import add_up
from numpyro_watson.special.spectral import singular_axes
from numpyro_watson.tables.blocks import Block
from numpyro_watson.tables.rows import Rows
from numpyro_watson.tables.sources import AnyBlocks

# Evaluates the quadratic form q = xᴴ Σ⁻¹ x of angular Gaussian components at a table's rows.
#
# A component has m orthonormal axes uⱼ, and the covariance Σ = I + Σⱼ κⱼ uⱼ uⱼᴴ. Complex rows and
# axes are stored as real vectors of twice the length, and each complex axis u then stands for the
# two real ones u and iu, which share its κ.


class Form(NamedTuple):
    """The rows' coordinates along each component's real axes, and the two parts of their q."""

    cos: Array  # (K, m or 2m, n)
    along: Array  # (K, n): Σⱼ cosⱼ² / (1 + κⱼ)
    across: Array  # (K, n): the squared distance from the span of the axes
    total: Array  # (K, n): q


def real_axes(axes: Array, num_parts: int) -> Array:
    """Return the real axes (K, m or 2m, p): each u, and then each iu if they are complex."""
    return axes if num_parts == 1 else jnp.concatenate([axes, times_i(axes)], axis=-2)


def quadratic_form(components: Components, rows: Rows, num_parts: int, is_full: bool) -> Form:
    """`is_full` says that the axes span all the dimensions."""
    axes, variances = real_axes(components.axes, num_parts), 1 + components.kappa
    cos = coordinates(axes, rows)
    precisions = jnp.tile(1 / variances, num_parts)
    is_rounded = not is_full and cos.dtype == jnp.float32
    # `across` takes away too much if an axis is too long, so `along` puts that back.
    along = _weighted(precisions + excess_length(axes) if is_rounded else precisions, cos)
    across = jnp.zeros_like(along) if is_full else jnp.maximum(1 - add_up(cos**2, 1), 0)
    if is_rounded:
        # A small q has few digits as a difference from one, and is then taken from the residuals.
        along, across = lax.cond(
            jnp.min(along + across) < FLOAT32_RESOLUTION,
            lambda: (_weighted(precisions, cos), rows.squared_distances(axes, cos)),
            lambda: (along, across),
        )
    # No unit row has a q below 1 / (1 + κ). The floor is for the rows of zeros that pad a table.
    return Form(cos, along, across, jnp.maximum(along + across, 0.5 / variances[:, :1]))


def _weighted(factors: Array, cos: Array) -> Array:
    return jnp.einsum("kj,kjn->kn", factors, cos**2)


# A row's leverage is its part in determining the axes. At a maximum, a component's leverages total
# its rank, and an axis collapses onto any nearly identical rows whose leverages total more than
# one. Exact copies count as one row, and this bound withstands three that are not exact.
_MAX_LEVERAGE = 0.25
# No leverage exceeds p times the row's fraction of its component's weight. A row needs no guard if
# that is below this, as in a component of 2p equal rows.
_SAFE_LEVERAGE = 0.5
# Raising each diagonal entry of Uᴴ S U by this fraction keeps the matrix positive definite whatever
# its rounding. The matrix is diagonal at a fixed point, so no fixed point moves.
_DAMPING = {4: 1e-4, 8: 1e-12}  # by the bytes of a float
_MAX_PASSES = 300  # for classes that the user has labelled
_ROUGH_DISTANCE = 1e-3  # squared, in the Fisher metric


class Scatter(NamedTuple):
    """Tyler's scatter matrix S, as far as the M-step needs it, for each component's real axes U."""

    within: Array  # (K, m, m): U S Uᵀ
    images: Array | None  # (K, m, p): U S; None at full rank
    across: Array  # (K,): the trace of S outside the span of the axes


def scatter(family: Any, components: Components, rows: Rows, form: Form, weight: Array) -> Scatter:
    """Return one block's part of S = Σ weight · x xᴴ, for weights (K, n)."""
    within, across = scatter_of(form.cos, weight), jnp.sum(weight * form.across, axis=1)
    if family.is_full:
        return Scatter(within, None, across)
    shape = *form.cos.shape[:2], components.loc.shape[1]
    images = rows.combine(lax.collapse(form.cos * weight[:, None], 0, 2), shape[2])
    return Scatter(within, images.reshape(shape), across)


def m_step(
    family: Any, blocks: AnyBlocks, shares: Shares, sums: Sums, old: Components, stage: Stage
) -> Update:
    """Take one step. Classes that the user has labelled are stepped until they are fitted."""
    # A row's leverage is its share times (p / mass) · along / q. At full rank the last factor is
    # the same for all rows, so there is nothing to bound.
    per_share = family.columns / sums.safe_mass
    has_heavy_row = blocks.totals.heaviest * per_share > _SAFE_LEVERAGE
    is_guarded = is_filled(sums.mass) & has_heavy_row & (not family.is_full)
    guard = is_guarded * per_share
    # If iterations follow, a class needs only roughly the right axes, and at full rank has them.
    is_labelled = stage.exact & (stage.step == SEED_STEP) & (stage.is_last | (not family.is_full))
    most_passes = jnp.where(is_labelled, _MAX_PASSES, 1)
    cutoff = jnp.where(stage.is_last, (1e3 * np.finfo(sums.mass.dtype).eps) ** 2, _ROUGH_DISTANCE)

    def again(state: tuple[Update, Array]) -> tuple[Update, Array]:
        start, passes = state[0].components, state[1]
        is_ready = (passes == 0) & ~jnp.any(is_guarded)
        is_seed = (passes == 0) & (stage.step == SEED_STEP)
        found, is_bound = branch(
            is_ready,
            lambda: (sums.statistics, jnp.zeros_like(sums.mass)),
            lambda: blocks.sum(_guarded_scatter, family, shares, start, guard, is_seed),
        )
        new = _maximise(family, found, sums.mass, start)
        if not family.is_full:
            gain = branch(
                jnp.any(is_bound > 0),
                lambda: blocks.sum(_gain, family, shares, start, new),
                lambda: jnp.zeros_like(sums.mass),
            )
            new = where_each((is_bound > 0) & (gain < 0), start, new)
        return Update(new, jnp.bool(False), _distance(family, start, new)), passes + 1

    def goes_on(state: tuple[Update, Array]) -> Array:
        return jnp.any(state[0].distance > cutoff) & (state[1] < most_passes)

    first = Update(old, jnp.bool(False), jnp.ones_like(sums.mass)), jnp.int32(0)
    return repeat(goes_on, again, first)[0]


def _guarded_scatter(
    block: Block, family: Any, shares: Shares, components: Components, guard: Array, is_seed: Array
) -> tuple[Scatter, Array]:
    """Return a block's `Scatter` with its leverages bounded, and the shares (K,) that were cut.

    `guard` (K,) is p / mass, or zero for no bound. A seed's axis passes through one row, so the
    step from a seed leaves out 1 / q, gives all heavy rows the same weight, and is always kept.
    """
    share, form = shares(block), family.form(components, block.rows)
    per_share = guard[:, None] * (1 if block.extras.copies is None else block.extras.copies)
    excess = jnp.maximum(block.weight * per_share / _SAFE_LEVERAGE, 1)
    least = form.along * share * (excess > 1) * per_share / _MAX_LEVERAGE
    weight = share / jnp.where(is_seed, excess, jnp.maximum(form.total, least))
    was_cut = ~is_seed & (least > form.total)
    return scatter(family, components, block.rows, form, weight), jnp.sum(share * was_cut, axis=1)


def _gain(block: Block, family: Any, shares: Shares, old: Components, new: Components) -> Array:
    """Return a block's part of the rise (K,) in each component's log-likelihood."""
    before, after = (family.form(each, block.rows).total for each in (old, new))
    rise = family.dim / 2 * jnp.log(before / after)
    return jnp.sum(shares(block) * (rise + (old.log_normalizer - new.log_normalizer)[:, None]), 1)


@jax.jit
def _maximise(family: Any, found: Scatter, mass: Array, old: Components) -> Components:
    """Return the components that maximise the lower bound. An empty one becomes uniform."""
    filled, dtype = is_filled(mass), mass.dtype
    trace = jnp.where(filled, jnp.trace(found.within, 0, 1, 2) + found.across, 1)
    (within, images, across), axes = jax.tree.map(lambda a: (a.T / trace).T, found), old.axes
    if family.num_parts == 2:
        within, images, axes = _as_complex(within), _as_complex(images), as_complex(axes)
    damping, identity = _DAMPING[dtype.itemsize], np.eye(axes.shape[1], dtype=dtype)
    damped = within * (1 + damping * identity) + np.finfo(dtype).eps ** 2 * identity
    # The outer products of the rows of `root` add up to Nyström's approximation.
    lower = in_turn(jnp.linalg.cholesky, damped)
    root = adjoint(lower) @ axes
    if images is not None:
        turn = in_turn(jnp.linalg.inv, lower) @ (images - within @ axes)
        root, across = root + turn, across * (1 + damping) - jnp.sum(square(turn), axis=(1, 2))
    roots, axes = singular_axes(root)
    values = roots**2
    if family.is_full:
        kappa = jnp.pad(_concentrations(values[:, :-1], values[:, -1], 1), ((0, 0), (0, 1)))
    else:
        kappa = _concentrations(values, jnp.maximum(across, 0), family.columns - family.rank)
    axes = jnp.where(filled[:, None, None], family.as_stored(axes), old.axes)
    kappa = jnp.where(filled[:, None], kappa, 0)
    return Components(axes[:, 0], kappa, family.log_normalizer(kappa), axes)


def _as_complex(sums: Any) -> Any:
    """Combine the sums (K, 2m, 2j) for the real axes u and iu into those (K, m, j) for u."""
    if sums is None:
        return None
    for_u, for_iu = jnp.split(as_complex(sums), 2, axis=1)
    return for_u - 1j * for_iu


def _concentrations(values: Array, rest: Array, num_others: int) -> Array:
    """Return the κ (K, r) of the likeliest normal law, given its scatter matrix's top eigenvalues.

    The `num_others` remaining eigenvalues total `rest` (K,). Their variance σ² is their mean, and
    κ = value / σ² − 1. A value whose κ would be negative, or above the limit, is held at that bound
    and joins the mean. The likelihood's slope in σ² is monotone, so its sign at each bound says
    which values are held.
    """
    ratio = 1 + MAX_CONCENTRATION
    scaled, rest = values / ratio, rest[:, None]

    def slope(variance: Array) -> Array:
        low, high = variance[..., None] - values[:, None], scaled[:, None] - variance[..., None]
        held = jnp.sum(jnp.maximum(low, 0) - jnp.maximum(high, 0), axis=-1)
        return num_others * variance - rest + held

    is_low, is_high = slope(values) < 0, slope(scaled) > 0
    total = rest + jnp.sum(is_low * values + is_high * scaled, axis=1, keepdims=True)
    variance = total / (
        num_others + jnp.sum(is_low | is_high, axis=1, keepdims=True, dtype=rest.dtype)
    )
    return jnp.where(is_high, MAX_CONCENTRATION, (values / variance - 1).clip(0, MAX_CONCENTRATION))


@jax.jit
def _distance(family: Any, old: Components, new: Components) -> Array:
    """Return the squared distance (K,) between two nearby components, in the Fisher metric."""
    before, after = (family.as_given(c.axes) for c in (old, new))
    overlap, variances = after @ adjoint(before), 1 + new.kappa
    gaps = new.kappa[:, :, None] - old.kappa[:, None]
    within = square(overlap) * gaps**2 / (variances[:, :, None] * (1 + old.kappa[:, None]))
    across = jnp.sum(square(after - overlap @ before), axis=2) * new.kappa**2 / variances
    return family.num_parts * (jnp.sum(within, axis=(1, 2)) / 2 + jnp.sum(across, axis=1))
