"""The complex Watson family: the Watson family, with axes that span two real dimensions.

A row z in C^p is held as a real one in R^2p, so tables, EM and the search take it as any other.
Then |μᴴz|² is the sum of its squared cosines to μ and to iμ. `Family` explains the methods.
"""

import dataclasses
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial

from numpyro_watson.families.family import Mixture, Stage, Sums, Update, is_filled
from numpyro_watson.families.watson.concentration import MIN_GIRDLE_SPREAD, effective_kind
from numpyro_watson.families.watson.density import Watsons
from numpyro_watson.families.watson.family import WatsonFamily, estimate
from numpyro_watson.geometry import (
    FLOAT32_RESOLUTION,
    as_complex,
    as_real,
    renormalize,
    squared_cos_sin,
)
from numpyro_watson.inputs.memory import require_memory
from numpyro_watson.linalg.axes import all_of, with_precise_spreads
from numpyro_watson.linalg.eigenvectors import Shares
from numpyro_watson.linalg.scatter import Axis, extreme_axes
from numpyro_watson.special.quadrature import tilt
from numpyro_watson.tables.blocks import BLOCK_ROWS, Block
from numpyro_watson.tables.rows import DenseRows, Rows
from numpyro_watson.tables.sources import AnyBlocks, Source

_COPIES_OF_MATRICES = 4


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class ComplexWatsonFamily(WatsonFamily):
    rank: ClassVar[int] = 2
    fits_in_span: ClassVar[bool] = False

    @classmethod
    def for_table(cls, source: Source, kind: str, method: str, shared: bool) -> "WatsonFamily":
        num_rows, dim = source.shape
        request = f"a complex fit to x, with its {dim // 2} columns,"
        numbers = dim * (_COPIES_OF_MATRICES * dim + BLOCK_ROWS)
        require_memory(request, numbers, source.dtype, "use fewer")
        return cls(dim, effective_kind(kind, num_rows, dim // 2), method, shared, packed=True)

    def turn(self, new: Array, old: Array) -> Array:
        return squared_cos_sin(as_complex(new), as_complex(old))[1]

    def squared_cos(self, loc: Array, rows: Rows) -> Array:
        return _squared_cos(loc, rows)

    def normal_to(self, first: Array, second: Array, direction: Array) -> Array:
        return as_real(super().normal_to(*map(as_complex, (first, second, direction))))

    def log_joint(self, mixture: Mixture, rows: Rows) -> Array:
        weights, (loc, kappa, log_normalizer) = mixture
        kappa, t = kappa[:, None], self.squared_cos(loc, rows)
        s = 1 - t
        if loc.dtype == jnp.float32:
            is_sharp = jnp.max(kappa) * FLOAT32_RESOLUTION > self.columns - 1
            s = lax.cond(is_sharp, lambda: _squared_sin(loc, rows), lambda: s)
        return tilt(kappa, t, s) + (jnp.log(weights) - log_normalizer)[:, None]

    def statistics(self, components: Watsons, rows: Rows, odds: Array, scale: Array) -> Array:
        """The scatter matrices (K, 2p, 2p) of the real rows."""
        return _scatter(rows, odds * scale)

    def m_step(
        self, blocks: AnyBlocks, shares: Shares, sums: Sums, old: Watsons, stage: Stage
    ) -> Update:
        """As for real rows, from the extreme eigenvectors of each Σ w z zᴴ."""
        filled = is_filled(sums.mass)
        mass = jnp.where(filled, sums.mass, 1)
        axes = _extreme_axes(sums.statistics / mass[:, None, None])
        in_use = filled & jnp.array([[self.kind != "girdle"], [self.kind != "bipolar"]])
        axes = with_precise_spreads(blocks, shares, mass, axes, in_use, _spreads)
        eligible = filled & ~stage.restricted & (sums.rows > self.columns - 0.5)
        return estimate(self, sums, old, axes, jnp.zeros(axes.t.shape, bool), eligible, stage)

    def needs_restriction(self, blocks: AnyBlocks) -> Array:
        """Under "auto", whether all the rows are orthogonal to one axis, as centred shapes are."""
        if self.kind != "auto":
            return jnp.bool(self.kind == "bipolar")
        axes = _extreme_axes(blocks.sum(_whole_scatter))
        t, _ = blocks.sum(_spreads, Partial(all_of), axes.loc)
        return ~(t[1, 0] > self.rank * MIN_GIRDLE_SPREAD)


def _times_i(loc: Array) -> Array:
    real, imaginary = jnp.split(loc, 2, axis=-1)
    return jnp.concatenate([-imaginary, real], axis=-1)


def _squared_cos(loc: Array, rows: Rows) -> Array:
    along, beside = jnp.split(rows.cos(jnp.concatenate([loc, _times_i(loc)])), 2)
    return along**2 + beside**2


def _squared_sin(loc: Array, rows: Rows) -> Array:
    """From the residuals z − (μᴴz) μ, (K, n)."""
    assert isinstance(rows, DenseRows)

    def one(axis: Array) -> Array:
        plane = jnp.stack([axis, _times_i(axis)])
        return jnp.sum((rows.x - plane.T @ rows.cos(plane)) ** 2, axis=0)

    return lax.map(one, loc)


@jax.jit
def _extreme_axes(scatter: Array) -> Axis:
    """Of the Hermitian matrices that go with the real rows' `scatter` (K, 2p, 2p)."""
    (aa, ab), (ba, bb) = (jnp.split(half, 2, axis=2) for half in jnp.split(scatter, 2, axis=1))
    loc, t, s = extreme_axes(lax.complex(aa + bb, ba - ab))
    return Axis(renormalize(as_real(loc)), t, s)


def _spreads(block: Block, shares: Shares, loc: Array) -> Array:
    """The weighted sums of cos² and of sin² about the axes (2, K)."""
    axes = loc.reshape(-1, loc.shape[-1])
    squares = jnp.stack([_squared_cos(axes, block.rows), _squared_sin(axes, block.rows)])
    return jnp.sum(squares.reshape(2, *loc.shape[:2], -1) * shares(block), axis=-1)


def _scatter(rows: Rows, shares: Array) -> Array:
    assert isinstance(rows, DenseRows)
    return (rows.x * shares[:, None]) @ rows.x.T


def _whole_scatter(block: Block) -> Array:
    return _scatter(block.rows, all_of(block))
