"""Estimates a Bingham law from a scatter matrix, for a single fit and for EM's M-step.

The matrix's eigenvectors are the law's axes. Its eigenvalues, `spreads` in the code, are the rows'
mean cos² to those axes, and determine the κ. Both are sorted by decreasing eigenvalue, so the first
axis is the mode. A law is round if its other eigenvalues are all equal.

A block is a batch of the table's rows, and `shares(block)` gives each row's weight times its
responsibility for each component.
"""

from functools import reduce

import jax
import jax.numpy as jnp
from jax import Array, lax

from numpyro_watson.families.components import MAX_CONCENTRATION, MIN_GIRDLE_SPREAD, Components
from numpyro_watson.families.steps import Stage, Steps, Sums, Update, is_filled, pooling_shares
from numpyro_watson.geometry import FLOAT32_RESOLUTION, MAX_UNROLLED_DIM, orthonormalize
from numpyro_watson.linalg.eigenvectors import Shares
from numpyro_watson.runtime.host import branch
from numpyro_watson.special.bingham import invert_moments
from numpyro_watson.special.spectral import Decomposition, by_lapack, principal_axes
from numpyro_watson.tables.blocks import Block, Totals
from numpyro_watson.tables.sources import AnyBlocks


def exponent(kappa: Array, cos: Array) -> Array:
    """Return Σ κⱼ cosⱼ² for each row, (..., n).

    The first axis is the mode, whose κ is zero. No other κ is positive, so the terms never cancel.
    """
    terms = kappa[..., 1:, None] * cos[..., 1:, :] ** 2
    if kappa.shape[-1] <= MAX_UNROLLED_DIM:
        return reduce(jnp.add, jnp.unstack(terms, axis=-2))
    return jnp.sum(terms, axis=-2)


# A component is shrunk towards a round shape, as if by a prior of a few rows. But a long component
# with many rows may be a real thin girdle, which shrinkage would widen too much. So if it has n
# rows, each prior row raises its smallest eigenvalue by at most the fraction _MAX_WIDENING / n.
_MAX_WIDENING = 4
# That bound is phased in over these two ranges: of the mean sin² to the mode (18° to 27°), and of
# the component's rows per dimension.
_SHORT, _LONG = 0.1, 0.2
_FEW_ROWS_PER_DIM, _AMPLE_ROWS_PER_DIM = 4, 8
# Above this order LAPACK's eigensolver turns from QR steps to divide and conquer, which cannot tell
# apart eigenvalues that differ by less than the rounding of the largest.
_MOST_FOR_QR = 25
# In float32, eigenvalues down to this fraction of the largest keep five digits.
_LEVEL_RATIO = 0.01


def m_step(
    family: Steps,
    blocks: AnyBlocks,
    shares: Shares,
    sums: Sums,
    old: Components,
    stage: Stage,
    prior_rows: int,
) -> Update:
    """Estimate new components from scatter matrices expressed in the basis of the `old` axes.

    Each component is shrunk towards a round shape, as if by a prior of `prior_rows` rows.
    """
    turn, axes, spreads = _principal_axes(sums, old)
    if spreads.dtype == jnp.float32:
        # Small eigenvalues are accurate only if the scatter matrix was summed along nearly the
        # right axes, and the old axes may be far off. The next iteration would correct that, but an
        # exact step may be the last, so it sums the matrix again along the new axes.

        def along_new_axes() -> tuple[Array, Array, Array]:
            new = old._replace(axes=axes)
            again = sums._replace(statistics=blocks.sum(_scatter_along, family, shares, new))
            more, *found = _principal_axes(again, new)
            return more @ turn, *found

        is_coarse = stage.exact & jnp.any(
            is_filled(sums.mass) & (spreads[:, -1] < FLOAT32_RESOLUTION)
        )
        turn, axes, spreads = branch(is_coarse, along_new_axes, lambda: (turn, axes, spreads))
    return _estimate(family, sums, blocks.totals, old, turn, axes, spreads, prior_rows)


def diagonalise(scatter: Array, decompose: Decomposition = by_lapack) -> tuple[Array, Array]:
    """Return the eigenvalues (..., p) in decreasing order, and the eigenvectors as rows.

    If `scatter` is nearly diagonal, even its smallest eigenvalues keep their digits.
    """
    if scatter.dtype == jnp.float32 and scatter.shape[-1] > _MOST_FOR_QR:
        decompose = _by_levels
    _, turn = principal_axes(scatter, decompose)
    return _along(scatter, turn), turn


def _by_levels(scatter: Array) -> tuple[Array, Array]:
    """Decompose as `by_lapack` does, but resolve small eigenvalues one level of size at a time.

    The eigenvectors whose eigenvalues are far below the largest span a subspace, and the matrix is
    decomposed again within it, free of the large eigenvalues' rounding. This is repeated for any
    that are far below the largest in that subspace, and so on.
    """
    dim = scatter.shape[-1]
    identity, falling = (
        jnp.eye(dim, dtype=scatter.dtype),
        jnp.linspace(3, 2, dim, dtype=scatter.dtype),
    )

    def lower(values: Array, top: Array) -> tuple[Array, Array]:
        """Flag the decreasing `values` that are far below `top`, and return the largest of them."""
        is_lower = jnp.cumsum(values < _LEVEL_RATIO * top, axis=-1) > 0
        return is_lower, jnp.max(jnp.where(is_lower, values, 0), axis=-1, keepdims=True)

    def has_more(state: tuple[Array, ...]) -> Array:
        is_lower, top = lower(*state[:2])
        return jnp.any(is_lower[..., -2] & (top[..., 0] > MIN_GIRDLE_SPREAD / 2))

    def next_level(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        (is_lower, top), axes = lower(*state[:2]), state[2]
        # The axes that are already resolved get stand-in eigenvalues, which keep them in order but
        # are too small to swamp the rest.
        known = identity * jnp.maximum(top, MIN_GIRDLE_SPREAD)[..., None] * falling
        rest = is_lower[..., :, None] & is_lower[..., None, :]
        axes = by_lapack(jnp.where(rest, axes @ scatter @ axes.mT, known))[1] @ axes
        return _along(scatter, axes), top, axes

    values, axes = by_lapack(scatter)
    start = _along(scatter, axes), values[..., :1], axes
    return lax.while_loop(has_more, next_level, start)[::2]


def _along(scatter: Array, axes: Array) -> Array:
    """Return the quadratic form aᵀSa of `scatter` for each row a of `axes`."""
    return jnp.sum((axes @ scatter) * axes, axis=-1)


def solve(spreads: Array) -> Array:
    """Return the maximum-likelihood κ (..., p) for these eigenvalues, with |κ| bounded above."""
    gaps = invert_moments(jnp.maximum(spreads, 0.99 * MIN_GIRDLE_SPREAD))
    return 0 - jnp.minimum(gaps, MAX_CONCENTRATION)  # a minus sign alone would show as −0


@jax.jit
def _principal_axes(sums: Sums, old: Components) -> tuple[Array, Array, Array]:
    """Return the rotation from the old axes to the new, the new axes, and their eigenvalues."""
    spreads, turn = diagonalise(sums.means)
    # One step of orthonormalisation keeps rounding errors from building up over EM's iterations.
    return turn, orthonormalize(turn @ old.axes, num_steps=1), spreads


def _scatter_along(block: Block, family: Steps, shares: Shares, components: Components) -> Array:
    """Return one block's part of each scatter matrix, in the basis of its component's axes."""
    return family.statistics(components, block.rows, shares(block), jnp.ones_like(block.weight))


@jax.jit
def _estimate(
    family: Steps,
    sums: Sums,
    totals: Totals,
    old: Components,
    turn: Array,
    axes: Array,
    spreads: Array,
    prior_rows: int,
) -> Update:
    """Shrink the eigenvalues, solve for the κ, and measure how far each component moved."""
    filled = is_filled(sums.mass)
    spreads = jnp.where(filled[:, None], spreads, 1 / family.dim)  # an empty component is uniform
    rows = jnp.where(totals.are_counts, sums.mass * totals.weight, sums.rows)
    spreads = _rounder(spreads, rows, prior_rows)
    if family.shared_concentration:
        spreads = jnp.broadcast_to(pooling_shares(sums.mass) @ spreads, spreads.shape)
    kappa, axes = solve(spreads), jnp.where(filled[:, None, None], axes, old.axes)
    new = Components(axes[:, 0], kappa, family.log_normalizer(kappa), axes)

    # The distance is in the Fisher metric. The information on the angle between two axes is twice
    # the difference of their κ times the difference of their eigenvalues.
    kappa_gap, spread_gap = (each[:, :, None] - each[:, None] for each in (new.kappa, spreads))
    distance = jnp.sum(turn**2 * kappa_gap * spread_gap, axis=(1, 2))
    distance += 2 * jnp.sum(((new.kappa - old.kappa) * spreads) ** 2, axis=1)
    return Update(new, jnp.bool(False), distance)


def _rounder(spreads: Array, rows: Array, prior_rows: int) -> Array:
    """Shrink all but the first eigenvalue (K, p) towards their mean, as if by `prior_rows` rows.

    A few rows, or rows recorded to few digits, often lie exactly on a great circle, where the
    likelihood has no maximum without shrinkage.
    """
    dim, lesser, rows = spreads.shape[1], spreads[:, 1:], jnp.maximum(rows[:, None], 1)
    total, least = jnp.sum(lesser, axis=1, keepdims=True), lesser[:, -1:]
    mean = total / (dim - 1)
    is_long = _ramp(total, _SHORT, _LONG)
    is_ample = _ramp(rows / dim, _FEW_ROWS_PER_DIM, _AMPLE_ROWS_PER_DIM)
    allowed = _MAX_WIDENING * least / jnp.maximum(mean - least, MIN_GIRDLE_SPREAD)
    pull = prior_rows * jnp.clip(allowed, 1 - is_long * is_ample, 1)
    return jnp.concatenate([spreads[:, :1], lesser + pull / (rows + pull) * (mean - lesser)], 1)


def _ramp(value: Array, low: float, high: float) -> Array:
    """Return 0 below `low` and 1 above `high`, and interpolate linearly between them."""
    return jnp.clip((value - low) / (high - low), 0, 1)
