"""The Watson family: caps and girdles (Sra and Karp, section 4). Its restricted form is caps only.

`Family` says what each method is for.
"""

import dataclasses
import math
from functools import partial
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import logsumexp

from numpyro_watson.families.family import (
    SEED_STEP,
    Mixture,
    Stage,
    Sums,
    Update,
    is_filled,
    is_splinter,
    pooling_shares,
)
from numpyro_watson.families.watson import density as watson_density
from numpyro_watson.families.watson.concentration import (
    MAX_CONCENTRATION,
    choose,
    effective_kind,
    girdle_penalty,
    is_at_limit,
    solve,
)
from numpyro_watson.families.watson.density import Parameters, Watsons
from numpyro_watson.geometry import log_sphere_area, renormalize, square, squared_cos_sin
from numpyro_watson.linalg.axes import lies_in_hyperplane, solve_where, with_precise_spreads
from numpyro_watson.linalg.eigenvectors import Shares, power_method
from numpyro_watson.linalg.scatter import Axis, extreme_axes
from numpyro_watson.special.kummer import axis_information, log_ring_area
from numpyro_watson.tables.rows import DenseRows, Rows, unpack
from numpyro_watson.tables.sample import rows_for_an_axis
from numpyro_watson.tables.sources import AnyBlocks, Source
from numpyro_watson.tables.sparse import SparseSource

# Up to this p, one product with the rows' outer products gives every scatter matrix.
_MAX_PACKED_DIM = 6
# Beyond this p a scatter matrix costs as much as many iterations, and a random girdle is too far
# from any real one to find it. Girdles are then looked for only at the ends of a run.
_MAX_GIRDLE_SEARCH_DIM = 128
# Caps are compared with girdles often while components move, and at a vanishing cost after.
_GIRDLE_CHECKS = np.array([0, *(4**power for power in range(1, 10))], np.int32)
# Among many rows, some p lie close to a hyperplane by chance, and make a spurious girdle.
_MIN_GIRDLE_ROWS_PER_DIM = 2
_SAMPLE_ROWS_PER_DIM_FOR_GIRDLE = 8
_SEED_KAPPA_PER_DIM = 0.5, 2.0, 8.0  # each candidate for a start is tried at these widths
_GIRDLE_CHANCE = 0.4  # that a component's candidates are girdles, where they may be


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class WatsonFamily:
    dim: int
    kind: str = "bipolar"
    method: str = "exact"
    shared_concentration: bool = False
    # The E-step adds up every scatter matrix S. Otherwise it gives only Sμ, which is one step of
    # the power method and enough for a cap, and the M-step makes further passes for girdles.
    packed: bool = False
    rank: ClassVar[int] = 1  # the real dimensions that an axis spans
    fits_in_span: ClassVar[bool] = True

    @classmethod
    def for_table(cls, source: Source, kind: str, method: str, shared: bool) -> "WatsonFamily":
        num_rows, dim = source.shape
        packed = dim <= _MAX_PACKED_DIM and not isinstance(source, SparseSource)
        return cls(dim, effective_kind(kind, num_rows, dim), method, shared, packed)

    def components(self, given: Parameters) -> Watsons:
        return Watsons.of(self.dim, given.loc, given.kappa, self.rank)

    def blank(self, loc: Array) -> Watsons:
        zeros = jnp.zeros(len(loc), loc.dtype)
        return Watsons(loc, zeros, zeros + self.uniform_log_normalizer)

    @property
    def uniform_log_normalizer(self) -> float | Array:
        return log_sphere_area(self.dim) - log_ring_area(self.dim, self.rank)

    @property
    def columns(self) -> int:
        """The user's p."""
        return self.dim // self.rank

    def turn(self, new: Array, old: Array) -> Array:
        """sin² of the angles (K,) between axes."""
        return squared_cos_sin(new, old)[1]

    def squared_cos(self, loc: Array, rows: Rows) -> Array:
        return rows.cos(loc) ** 2

    def log_joint(self, mixture: Mixture, rows: Rows) -> Array:
        return watson_density.log_joint(self.dim, mixture, rows)

    def num_parameters(self, num_components: Array) -> Array:
        return num_components * (self.dim - self.rank) + (
            self.shared_concentration or num_components
        )

    def report(self, score: Array) -> tuple[str, Array]:
        return "mean log-likelihood", score - log_ring_area(self.dim, self.rank)

    def statistics(self, components: Watsons, rows: Rows, odds: Array, scale: Array) -> Array:
        if self.packed:
            assert isinstance(rows, DenseRows)
            return rows.packed_scatter(odds, scale)
        return rows.combine(odds * scale * rows.cos(components.loc), components.loc.shape[1])

    def m_step(
        self, blocks: AnyBlocks, shares: Shares, sums: Sums, old: Watsons, stage: Stage
    ) -> Update:
        """Equations (4.4) and (4.5): the best cap and the best girdle, and then the better."""
        filled = is_filled(sums.mass)
        mass = jnp.where(filled, sums.mass, 1)
        moment = sums.statistics / mass[:, None]
        # With fewer rows than dimensions, only the tails of soft assignments leave a hyperplane.
        eligible = filled & ~stage.restricted & (sums.rows > self.dim - 0.5)
        if self.packed:
            axes, has_girdle = extreme_axes(unpack(moment, old.loc.shape[1])), filled
            unsettled = jnp.zeros(axes.t.shape, bool)
        else:
            axes, has_girdle, unsettled = _axes_by_passes(
                self, blocks, shares, mass, moment, old, filled, eligible, stage
            )
        in_use = jnp.stack([filled, has_girdle & (self.kind != "bipolar")])
        axes = with_precise_spreads(blocks, shares, mass, axes, in_use)
        return estimate(self, sums, old, axes, unsettled, eligible & has_girdle, stage)

    @property
    def is_always_exact(self) -> bool:
        return self.packed

    def sharpness(self, components: Watsons) -> Array:
        return jnp.abs(components.kappa)

    def is_degenerate(self, components: Watsons) -> Array:
        return is_at_limit(components.kappa)

    def overfit(self, mixture: Mixture, rows: Array) -> tuple[Array, Array]:
        weights, kappa = mixture.weights, mixture.components.kappa
        is_few = rows + 0.01 < _MIN_GIRDLE_ROWS_PER_DIM * self.columns
        is_spurious = is_few & (kappa < 0) & (weights > 0) & (weights < 1)
        is_spurious |= is_splinter(self.dim, weights, rows)
        return is_spurious, self.rank * jnp.sum(girdle_penalty(self.columns, rows, kappa))

    @property
    def score_unit(self) -> float:
        return 1.0

    @property
    def sample_rows(self) -> int:
        for_girdle = _SAMPLE_ROWS_PER_DIM_FOR_GIRDLE * self.dim * self.tries_every_form
        return max(rows_for_an_axis(self.dim), for_girdle)

    @property
    def tries_every_form(self) -> bool:
        return self.kind == "girdle" or (self.kind == "auto" and self.dim <= _MAX_GIRDLE_SEARCH_DIM)

    def needs_restriction(self, blocks: AnyBlocks) -> Array:
        if self.kind == "auto" and self.tries_every_form:
            return lies_in_hyperplane(blocks)
        return jnp.bool(self.kind == "bipolar")

    def candidates(
        self, first: Array, second: Array, direction: Array, coin: Array, restricted: Array
    ) -> Watsons:
        """Caps about the first rows, or girdles through them and the second."""
        is_girdle = (self.kind == "girdle") | (~restricted & (coin < _GIRDLE_CHANCE))
        loc = renormalize(jnp.where(is_girdle, self.normal_to(first, second, direction), first))
        kappa = self.dim * np.array(_SEED_KAPPA_PER_DIM)[:, None]
        as_cap, as_girdle = (
            np.stack([k, _broad_log_normalizer(self.dim, self.rank, k)]).astype(loc.dtype)
            for k in (kappa, -kappa)
        )
        return Watsons(loc[None], *jnp.where(is_girdle, as_girdle, as_cap))

    def normal_to(self, first: Array, second: Array, direction: Array) -> Array:
        """The part of `direction` across the rows `first`, and `second` too if there is room."""
        normal = _across(direction, first)
        return _across(normal, _across(second, first)) if len(direction) > 2 else normal

    def screen(self, components: Watsons, log_weight: Array, rows: Rows) -> tuple[Array, Array]:
        loc, kappa, log_normalizer = components
        t = self.squared_cos(loc.reshape(-1, loc.shape[-1]), rows).reshape(*loc.shape[:-1], -1)
        level = log_weight - log_normalizer - jnp.maximum(kappa, 0)
        distance = jnp.where(kappa[..., None] < 0, t * (self.columns / 2), 1 - t)
        return kappa[..., None] * t + level[..., None], distance

    def least_log_joint(self, log_weight: Array) -> Array:
        kappa = self.dim * _SEED_KAPPA_PER_DIM[0]
        return log_weight - float(
            kappa + _broad_log_normalizer(self.dim, self.rank, np.array(kappa))
        )


def _axes_by_passes(
    family: WatsonFamily,
    blocks: AnyBlocks,
    shares: Shares,
    mass: Array,
    pull: Array,
    old: Watsons,
    filled: Array,
    eligible: Array,
    stage: Stage,
) -> tuple[Axis, Array, Array]:
    """Caps and girdles (2, K), from `pull` = Sμ and further passes.

    Also says which components' girdles were computed, and which axes are short of full accuracy.
    """
    has_girdle = filled & ((old.kappa < 0) | (family.kind == "girdle"))
    polish = stage.exact & filled & ~has_girdle
    caps, moving = power_method(blocks, shares, mass, old.loc, pull, polish)
    if family.kind == "auto":
        is_due = stage.exact | (family.tries_every_form & jnp.any(stage.step + 1 == _GIRDLE_CHECKS))
        has_girdle |= is_due & eligible & _girdle_could_win(family.dim, caps)
    if family.shared_concentration:
        has_girdle = filled & jnp.any(has_girdle)
    wanted = jnp.stack([has_girdle | moving, has_girdle])
    girdles = jnp.where(old.kappa[:, None] < 0, old.loc, 0)
    axes, unsettled, unknown = solve_where(blocks, shares, mass, caps, wanted, girdles, stage.exact)
    # While the smallest eigenvalue is still falling, the rows may span fewer than p dimensions. A
    # cap then stays a cap, and is reported as approximate.
    passed_over = unknown[1] & (old.kappa >= 0)
    return axes, has_girdle & ~passed_over, unsettled | passed_over


@partial(jax.jit, static_argnums=0)
def _girdle_could_win(dim: int, caps: Axis) -> Array:
    """False where the cap beats even a girdle at the limit of κ, which is a normal law across."""
    precision = MAX_CONCENTRATION + (dim - 3) / 2
    best_girdle = math.log(precision / math.pi) / 2 - log_sphere_area(dim - 1)
    return solve(dim, "sra_karp", jnp.bool(False), caps.t, caps.s).log_likelihood < best_girdle


@jax.jit
def estimate(
    family: WatsonFamily,
    sums: Sums,
    old: Watsons,
    axes: Axis,
    unsettled: Array,
    eligible: Array,
    stage: Stage,
) -> Update:
    """Solve for the κ of each cap and girdle, and keep the more likely of the two."""
    dim, filled, is_seed = family.dim, is_filled(sums.mass), stage.step == SEED_STEP
    established = ~stage.restricted & ~is_seed & (old.kappa < 0)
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
    new = Watsons(
        jnp.where(filled[:, None], loc, old.loc),
        jnp.where(has_kappa, found.kappa, 0),
        jnp.where(has_kappa, found.log_normalizer, family.uniform_log_normalizer),
    )
    distance = axis_information(dim, new.kappa, chosen(t), chosen(s), family.rank)
    distance *= family.turn(new.loc, old.loc)
    distance += found.information * (new.kappa - old.kappa) ** 2
    return Update(new, jnp.any(chosen(unsettled)), distance)


def _across(vector: Array, other: Array) -> Array:
    """The part of `vector` that is orthogonal to `other`."""
    dot = jnp.sum(vector * other.conj(), axis=-1, keepdims=True)
    length = jnp.sum(square(other), axis=-1, keepdims=True) + jnp.finfo(other.dtype).eps
    return vector - other * dot / length


def _broad_log_normalizer(dim: int, rank: int, kappa: np.ndarray) -> np.ndarray:
    """For the candidates' few fixed κ, by the midpoint rule on the host, so as not to compile."""
    size = 64 * math.isqrt(dim + 1)
    angle, kappa = (np.arange(size) + 0.5) * (np.pi / 2 / size), kappa[..., None]
    exponent = (dim - rank - 1) * np.log(np.sin(angle)) + (rank - 1) * np.log(np.cos(angle))
    exponent = exponent + kappa * np.cos(angle) ** 2 - kappa.clip(0)
    return logsumexp(exponent, axis=-1) + math.log(np.pi / 2 / size)
