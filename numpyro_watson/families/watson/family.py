"""The real and complex Watson families of mixture components (Sra and Karp, section 4).

A component is a cap (κ ≥ 0), concentrated about its axis μ, or a girdle (κ ≤ 0), concentrated about
the equator of μ. `Family` and `Steps` document the methods.
"""

import dataclasses
from functools import partial
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import Distribution

from numpyro_watson.distributions import ComplexWatson, Watson
from numpyro_watson.families.components import Components, Mixture, Parameters
from numpyro_watson.families.family import Family
from numpyro_watson.families.seeding import Seeding
from numpyro_watson.families.steps import Stage, Sums, Update, is_splinter
from numpyro_watson.families.watson.concentration import effective_kind, girdle_penalty
from numpyro_watson.families.watson.errors import ERRORS
from numpyro_watson.families.watson.m_step import log_joint, m_step
from numpyro_watson.families.watson.priors import PRIORS
from numpyro_watson.linalg.eigenvectors import Shares
from numpyro_watson.special.kummer import watson_moments, watson_shape
from numpyro_watson.special.watson_rule import Profile
from numpyro_watson.tables.rows import DenseRows, Rows
from numpyro_watson.tables.sources import AnyBlocks, Source
from numpyro_watson.tables.sparse import SparseSource

# Up to this p, the E-step forms every scatter matrix, by multiplying the responsibilities with the
# upper triangles of the rows' outer products.
_MAX_PACKED_DIM = 6
# In a large table, about p rows can always be found close to some hyperplane by chance. So a girdle
# with fewer than this many rows per dimension is treated as spurious.
_MIN_GIRDLE_ROWS_PER_DIM = 2


@dataclasses.dataclass(frozen=True)
class WatsonFamily(Family):
    kind: str = "auto"
    method: str = "exact"
    # Whether the E-step forms each component's scatter matrix S. If not, it gives only Sμ. That is
    # one step of the power method and is enough for a cap, but the M-step must read the table again
    # for girdles.
    forms_matrices: bool = False

    name = "watson"
    options = "kind", "method", "shared_concentration"
    fits_in_span, needs_matrices = True, False
    single_fit = "fit_watson"
    errors = ERRORS
    priors = PRIORS
    most_columns_for_matrices: ClassVar[int] = _MAX_PACKED_DIM

    @classmethod
    def for_table(cls, source: Source, size: int, **options: Any) -> Self:
        family = super().for_table(source, size, **options)
        is_narrow = family.columns <= cls.most_columns_for_matrices
        return dataclasses.replace(
            family,
            kind=effective_kind(family.kind, source.shape[0], family.columns),
            forms_matrices=is_narrow and not isinstance(source, SparseSource),
        )

    def law(self, parameters: Parameters) -> Distribution:
        return Watson(parameters.loc, parameters.kappa)

    def log_normalizer(self, kappa: Array) -> Array:
        return watson_moments(self.dim, kappa, self.num_parts).log_integral_scaled

    def log_joint(self, mixture: Mixture, rows: Rows) -> Array:
        return log_joint(self.dim, mixture, rows, self.num_parts)

    def statistics(self, components: Components, rows: Rows, odds: Array, scale: Array) -> Array:
        if not self.forms_matrices:
            return rows.scatter_times(odds * scale, components.loc)
        assert isinstance(rows, DenseRows)
        is_packed = self.dim <= _MAX_PACKED_DIM
        return rows.packed_scatter(odds, scale) if is_packed else rows.scatter(odds * scale)

    def m_step(
        self, blocks: AnyBlocks, shares: Shares, sums: Sums, old: Mixture, stage: Stage
    ) -> Update:
        return m_step(self, blocks, shares, sums, old, stage)

    def num_parameters(self, num_components: Any) -> Any:
        kappas = self.shared_concentration or num_components
        return num_components * (self.dim - self.num_parts) + kappas

    def from_round(self, laws: Components) -> Components:
        return laws

    @property
    def is_always_exact(self) -> bool:
        return self.forms_matrices

    def overfit(self, mixture: Mixture, rows: Array) -> tuple[Array, Array]:
        weights, kappa = mixture.weights, mixture.components.kappa
        is_few = rows + 0.01 < _MIN_GIRDLE_ROWS_PER_DIM * self.columns
        is_spurious = is_few & (kappa < 0) & (weights > 0) & (weights < 1)
        is_spurious |= is_splinter(self.dim, weights, rows)
        return is_spurious, self.num_parts * jnp.sum(girdle_penalty(self.columns, rows, kappa))

    @property
    def seeding(self) -> Seeding:
        return Seeding(self.dim, self.num_parts, self.kind, avoids_hyperplane=True)

    def screen(self, components: Components, log_weight: Array, rows: Rows) -> tuple[Array, Array]:
        return self.seeding.screen(components, log_weight, rows)

    def angle_quantiles(self, parameters: Parameters, k: int, levels: np.ndarray) -> np.ndarray:
        return np.interp(levels, *_angle_law(self.dim, self.num_parts, parameters.kappa[k]))


@dataclasses.dataclass(frozen=True)
class ComplexWatsonFamily(WatsonFamily):
    """The Watson family for complex rows, whose phase is ignored.

    An axis μ then spans two real dimensions, μ and iμ. The products in `ComplexRows` allow for
    that, so the real family's methods serve unchanged.
    """

    num_parts: int = 2

    name = "complex_watson"
    most_columns_for_matrices = 16  # enough for most microphone arrays

    def law(self, parameters: Parameters) -> Distribution:
        return ComplexWatson(parameters.loc, parameters.kappa)


@partial(jax.jit, static_argnums=(0, 1))
def _angle_law(dim: int, num_parts: int, kappa: Array) -> tuple[Array, Array]:
    """Tabulate the distribution function of the angle between a Watson variable and its axis.

    Returns:
        The cumulative probabilities, and the angles in degrees at which they are reached.
    """
    profile = Profile(watson_shape(dim, kappa, num_parts)[1], kappa)
    start, end = profile.window()
    grid = start.toward(end, jnp.linspace(0, 1, 4096, dtype=kappa.dtype))
    density = (
        jnp.exp(profile.log_density(grid.t, grid.s)) * grid.jacobian * grid.cos ** (num_parts - 1)
    )
    area = jnp.cumsum(density) - (density + density[0]) / 2
    return area / area[-1], jnp.degrees(jnp.arctan2(grid.sin, grid.cos))
