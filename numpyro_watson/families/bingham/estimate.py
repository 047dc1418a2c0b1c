"""A Bingham law from a scatter matrix, whose eigenvectors are the axes and eigenvalues give κ."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from numpyro_watson.families.components import MAX_CONCENTRATION, MIN_GIRDLE_SPREAD, Components
from numpyro_watson.families.steps import (
    Stage,
    Steps,
    Sums,
    Update,
    is_filled,
    pooling_shares,
)
from numpyro_watson.geometry import FLOAT32_RESOLUTION, orthonormalize
from numpyro_watson.linalg.eigenvectors import Shares
from numpyro_watson.special.bingham_inverse import invert_moments
from numpyro_watson.special.spectral import Decomposition, by_lapack, principal_axes
from numpyro_watson.tables.blocks import Block, Totals
from numpyro_watson.tables.sources import AnyBlocks

# A component is shrunk towards a round shape, as by a prior of a few rows. One that is long and has
# n rows may be a real thin girdle, so each prior row raises its least eigenvalue by at most this
# many n-ths of itself.
_MAX_WIDENING = 4
# That bound is phased in as the mean sin² from the mode rises (18° to 27°), and as the rows do.
_SHORT, _LONG = 0.1, 0.2
_FEW_ROWS_PER_DIM, _AMPLE_ROWS_PER_DIM = 4, 8
# Above this order LAPACK's eigensolver turns from QR steps to divide and conquer, which cannot tell
# apart eigenvalues that differ by less than the rounding of the largest.
_MOST_FOR_QR = 25
_LEVEL_RATIO = 0.01  # eigenvalues down to this share of the largest keep five digits in float32


def m_step(
    family: Steps,
    blocks: AnyBlocks,
    shares: Shares,
    sums: Sums,
    old: Components,
    stage: Stage,
    prior_rows: int,
) -> Update:
    """From scatter matrices along the `old` axes, shrunk towards round as by `prior_rows` rows."""
    turn, axes, spreads = _principal_axes(sums, old)
    if spreads.dtype == jnp.float32:
        # Small eigenvalues have digits only along axes that are nearly right, which the old ones
        # need not be. The next iteration would mend that, but none may follow an exact step.

        def along_new_axes() -> tuple[Array, Array, Array]:
            new = old._replace(axes=axes)
            again = sums._replace(statistics=blocks.sum(_scatter_along, family, shares, new))
            more, *found = _principal_axes(again, new)
            return more @ turn, *found

        is_coarse = stage.exact & jnp.any(
            is_filled(sums.mass) & (spreads[:, -1] < FLOAT32_RESOLUTION)
        )
        turn, axes, spreads = blocks.cond(is_coarse, along_new_axes, lambda: (turn, axes, spreads))
    return _estimate(family, sums, blocks.totals, old, turn, axes, spreads, prior_rows)


def diagonalise(scatter: Array, decompose: Decomposition = by_lapack) -> tuple[Array, Array]:
    """The eigenvalues (..., p) in falling order, and the eigenvectors as rows.

    If `scatter` is nearly diagonal, even its smallest eigenvalues keep their digits.
    """
    if scatter.dtype == jnp.float32 and scatter.shape[-1] > _MOST_FOR_QR:
        decompose = _by_levels
    _, turn = principal_axes(scatter, decompose)
    return _along(scatter, turn), turn


def _by_levels(scatter: Array) -> tuple[Array, Array]:
    """As `by_lapack`, but the eigenvalues far below the largest are then decomposed by themselves.

    Then so are those far below the largest of these, and so on.
    """
    dim = scatter.shape[-1]
    identity, falling = (
        jnp.eye(dim, dtype=scatter.dtype),
        jnp.linspace(3, 2, dim, dtype=scatter.dtype),
    )

    def lower(values: Array, top: Array) -> tuple[Array, Array]:
        """Which of the falling `values` lie below the level of `top`, and the largest of them."""
        is_lower = jnp.cumsum(values < _LEVEL_RATIO * top, axis=-1) > 0
        return is_lower, jnp.max(jnp.where(is_lower, values, 0), axis=-1, keepdims=True)

    def has_more(state: tuple[Array, ...]) -> Array:
        is_lower, top = lower(*state[:2])
        return jnp.any(is_lower[..., -2] & (top[..., 0] > MIN_GIRDLE_SPREAD / 2))

    def next_level(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        (is_lower, top), axes = lower(*state[:2]), state[2]
        # The axes that are known get stand-in values, which keep their order and set no new scale.
        known = identity * jnp.maximum(top, MIN_GIRDLE_SPREAD)[..., None] * falling
        rest = is_lower[..., :, None] & is_lower[..., None, :]
        axes = by_lapack(jnp.where(rest, axes @ scatter @ axes.mT, known))[1] @ axes
        return _along(scatter, axes), top, axes

    values, axes = by_lapack(scatter)
    start = _along(scatter, axes), values[..., :1], axes
    return lax.while_loop(has_more, next_level, start)[::2]


def _along(scatter: Array, axes: Array) -> Array:
    return jnp.sum((axes @ scatter) * axes, axis=-1)


def solve(spreads: Array) -> Array:
    """The most likely κ (..., p), within the limit, for rows with these mean cos² to the axes."""
    gaps = invert_moments(jnp.maximum(spreads, 0.99 * MIN_GIRDLE_SPREAD))
    return 0 - jnp.minimum(gaps, MAX_CONCENTRATION)  # a minus sign alone would show as −0


@jax.jit
def _principal_axes(sums: Sums, old: Components) -> tuple[Array, Array, Array]:
    """The turn from the old axes to the new, those, and their spreads."""
    spreads, turn = diagonalise(sums.means)
    # One step keeps rounding from building up over the iterations.
    return turn, orthonormalize(turn @ old.axes, num_steps=1), spreads


def _scatter_along(block: Block, family: Steps, shares: Shares, components: Components) -> Array:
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
    filled = is_filled(sums.mass)
    spreads = jnp.where(filled[:, None], spreads, 1 / family.dim)  # an empty component is uniform
    rows = jnp.where(totals.are_counts, sums.mass * totals.weight, sums.rows)
    spreads = _rounder(spreads, rows, prior_rows)
    if family.shared_concentration:
        spreads = jnp.broadcast_to(pooling_shares(sums.mass) @ spreads, spreads.shape)
    kappa, axes = solve(spreads), jnp.where(filled[:, None, None], axes, old.axes)
    new = Components(axes[:, 0], kappa, family.log_normalizer(kappa), axes)

    # The information on the angle between two axes is twice their gap in κ times that in spread.
    kappa_gap, spread_gap = (each[:, :, None] - each[:, None] for each in (new.kappa, spreads))
    distance = jnp.sum(turn**2 * kappa_gap * spread_gap, axis=(1, 2))
    distance += 2 * jnp.sum(((new.kappa - old.kappa) * spreads) ** 2, axis=1)
    return Update(new, jnp.bool(False), distance)


def _rounder(spreads: Array, rows: Array, prior_rows: int) -> Array:
    """Pull the lesser spreads (K, p) towards their mean, as `prior_rows` round rows would.

    A few rows, or rounded ones, often lie on a line, where the likelihood has no maximum.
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
    return jnp.clip((value - low) / (high - low), 0, 1)
