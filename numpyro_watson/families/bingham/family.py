"""The Bingham family: components that may be oval. It has no restricted form.

`Family` says what each method is for.
"""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array

from numpyro_watson.families.bingham import density as bingham_density
from numpyro_watson.families.bingham.density import (
    BinghamParameters,
    Binghams,
    coordinates,
    exponent,
    round_about,
)
from numpyro_watson.families.family import (
    SEED_STEP,
    Mixture,
    Stage,
    Sums,
    Update,
    is_filled,
    pooling_shares,
)
from numpyro_watson.families.watson.concentration import (
    MAX_CONCENTRATION,
    MIN_GIRDLE_SPREAD,
    is_at_limit,
)
from numpyro_watson.families.watson.family import WatsonFamily
from numpyro_watson.geometry import FLOAT32_RESOLUTION, log_sphere_area, orthonormalize
from numpyro_watson.inputs.memory import require_memory
from numpyro_watson.linalg.eigenvectors import Shares
from numpyro_watson.special.bingham_inverse import invert_moments
from numpyro_watson.special.kummer import log_ring_area
from numpyro_watson.special.spectral import Decomposition, by_lapack, principal_axes
from numpyro_watson.tables.blocks import BLOCK_ROWS, Block, Totals
from numpyro_watson.tables.rows import Rows
from numpyro_watson.tables.sources import AnyBlocks, Source
from numpyro_watson.tables.sparse import SparseSource

# A component is shrunk towards a round shape, as by a prior of a few rows. One that is long and has
# n rows may be a real thin girdle, so each prior row raises its least eigenvalue by at most this
# many n-ths of itself.
_MAX_WIDENING = 4
# That bound is phased in as the mean sin² from the mode rises (18° to 27°), and as the rows do.
_SHORT, _LONG = 0.1, 0.2
_FEW_ROWS_PER_DIM, _AMPLE_ROWS_PER_DIM = 4, 8
_COPIES_OF_MATRICES = 24  # in the search's state and in the M-step


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class BinghamFamily:
    dim: int
    shared_concentration: bool = False
    prior_rows: int = 0  # the weight of the pull towards a round shape
    fits_in_span: bool = False
    is_always_exact: bool = True
    tries_every_form: bool = True
    score_unit: float = 1.0

    @classmethod
    def for_table(cls, source: Source, size: int, shared: bool = False) -> "BinghamFamily":
        """For a mixture of up to `size` components."""
        require_dense_matrices(source, size)
        num_rows, dim = source.shape
        if num_rows < dim:
            raise ValueError(
                f'x has {num_rows} rows, but family="bingham" needs at least one for each of its '
                f'{dim} columns; use family="watson"'
            )
        return cls(dim, shared, prior_rows=dim - 1)

    def components(self, given: BinghamParameters) -> Binghams:
        return Binghams.of(given.kappa, orthonormalize(given.axes))

    def blank(self, loc: Array) -> Binghams:
        axes = jnp.broadcast_to(jnp.eye(self.dim, dtype=loc.dtype), (*loc.shape, self.dim))
        uniform = log_sphere_area(self.dim) - log_ring_area(self.dim)
        return Binghams(axes[:, 0], 0 * loc, axes, jnp.full(len(loc), uniform, loc.dtype))

    def log_joint(self, mixture: Mixture, rows: Rows) -> Array:
        return bingham_density.log_joint(mixture, rows)

    def num_parameters(self, num_components: Array) -> Array:
        angles = num_components * (self.dim * (self.dim - 1) // 2)
        return angles + (self.shared_concentration or num_components) * (self.dim - 1)

    def report(self, score: Array) -> tuple[str, Array]:
        return self._round.report(score)

    def statistics(self, components: Binghams, rows: Rows, odds: Array, scale: Array) -> Array:
        """Each scatter matrix, along its component's axes, where small entries keep digits."""
        cos = coordinates(components.axes, rows)
        return jnp.einsum("kin,kjn->kij", cos * (odds * scale)[:, None], cos)

    def m_step(
        self, blocks: AnyBlocks, shares: Shares, sums: Sums, old: Binghams, stage: Stage
    ) -> Update:
        """The axes are the scatter matrix's eigenvectors, and its eigenvalues give the κ."""
        mass, turn, axes, spreads = _principal_axes(sums, old)
        if mass.dtype == jnp.float32:  # a start's axes are no help, and no iteration may follow
            is_coarse = jnp.any(spreads < FLOAT32_RESOLUTION) & (stage.step == SEED_STEP)
            spreads = blocks.cond(
                is_coarse & stage.exact,
                lambda: blocks.sum(_squares, shares, axes) / mass[:, None],
                lambda: spreads,
            )
        return _estimate(self, sums, blocks.totals, old, turn, axes, spreads)

    def sharpness(self, components: Binghams) -> Array:
        return -jnp.min(components.kappa, axis=-1)

    def is_degenerate(self, components: Binghams) -> Array:
        return is_at_limit(components.kappa).any(axis=-1)

    def overfit(self, mixture: Mixture, rows: Array) -> tuple[Array, Array]:
        # Any p rows lie near a hyperplane, and among many some lie close together by chance.
        is_few = (mixture.weights > 0) & (mixture.weights < 1) & (rows < self.dim + 0.5)
        return is_few, jnp.zeros((), rows.dtype)

    @property
    def sample_rows(self) -> int:
        return dataclasses.replace(self._round, kind="girdle").sample_rows

    def needs_restriction(self, blocks: AnyBlocks) -> Array:
        return jnp.bool(False)

    def candidates(
        self, first: Array, second: Array, direction: Array, coin: Array, restricted: Array
    ) -> Binghams:
        """Watson's round ones, which the first M-step will shape."""
        laws = self._round.candidates(first, second, direction, coin, restricted)
        kappa, axes = round_about(laws.loc, laws.kappa, laws.kappa[:1] < 0)
        return Binghams(axes[..., 0, :], kappa, axes, laws.log_normalizer)

    def screen(self, components: Binghams, log_weight: Array, rows: Rows) -> tuple[Array, Array]:
        fall = exponent(components.kappa, coordinates(components.axes, rows))
        steepest = jnp.minimum(components.kappa[..., -1:], -1)
        return fall + (log_weight - components.log_normalizer)[..., None], fall / steepest

    def least_log_joint(self, log_weight: Array) -> Array:
        return self._round.least_log_joint(log_weight)

    @property
    def _round(self) -> WatsonFamily:
        return WatsonFamily(self.dim, "auto")


def require_dense_matrices(source: Source, size: int) -> None:
    """Raise unless the table can give the p × p matrices of `size` Bingham laws."""
    if isinstance(source, SparseSource):
        raise ValueError(
            "x is a sparse matrix, but a Bingham law has a dense p × p matrix of parameters; "
            "fit Watson laws, or pass x.toarray()"
        )
    dim = source.shape[1]
    numbers = size * dim * (_COPIES_OF_MATRICES * dim + 2 * BLOCK_ROWS)
    request = f"a Bingham fit to x, with its {dim} columns,"
    require_memory(request, numbers, source.dtype, "fit Watson laws")


def diagonalise(scatter: Array, decompose: Decomposition = by_lapack) -> tuple[Array, Array]:
    """The eigenvalues (..., p) in falling order, and the eigenvectors as rows.

    If `scatter` is nearly diagonal, even its smallest eigenvalues keep their digits.
    """
    _, turn = principal_axes(scatter, decompose)
    return jnp.sum((turn @ scatter) * turn, axis=-1), turn


def solve(spreads: Array) -> Array:
    """The most likely κ (..., p), within the limit, for rows with these mean cos² to the axes."""
    gaps = invert_moments(jnp.maximum(spreads, 0.99 * MIN_GIRDLE_SPREAD))
    return 0 - jnp.minimum(gaps, MAX_CONCENTRATION)  # a minus sign alone would show as −0


@jax.jit
def _principal_axes(sums: Sums, old: Binghams) -> tuple[Array, Array, Array, Array]:
    """The mass to divide by, the turn from the old axes to the new, those, and their spreads."""
    mass = jnp.where(is_filled(sums.mass), sums.mass, 1)
    spreads, turn = diagonalise(sums.statistics / mass[:, None, None])
    # One step keeps rounding from building up over the iterations.
    return mass, turn, orthonormalize(turn @ old.axes, num_steps=1), spreads


def _squares(block: Block, shares: Shares, axes: Array) -> Array:
    return jnp.sum(coordinates(axes, block.rows) ** 2 * shares(block)[:, None], axis=-1)


@jax.jit
def _estimate(
    family: BinghamFamily,
    sums: Sums,
    totals: Totals,
    old: Binghams,
    turn: Array,
    axes: Array,
    spreads: Array,
) -> Update:
    filled = is_filled(sums.mass)
    spreads = jnp.where(filled[:, None], spreads, 1 / family.dim)  # an empty component is uniform
    rows = jnp.where(totals.are_counts, sums.mass * totals.weight, sums.rows)
    spreads = _rounder(spreads, rows, family.prior_rows)
    if family.shared_concentration:
        spreads = jnp.broadcast_to(pooling_shares(sums.mass) @ spreads, spreads.shape)
    new = Binghams.of(solve(spreads), jnp.where(filled[:, None, None], axes, old.axes))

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
