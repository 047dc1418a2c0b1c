"""Diametrical clusters as a family: an axis each, and rows scored by (μ·x)² alone.

`Family` says what each method is for.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from numpyro_watson.families.family import Mixture, Stage, Sums, Update, is_filled
from numpyro_watson.geometry import renormalize
from numpyro_watson.linalg.axes import solve_where
from numpyro_watson.linalg.eigenvectors import Shares, power_method
from numpyro_watson.tables.rows import Rows
from numpyro_watson.tables.sample import rows_for_an_axis
from numpyro_watson.tables.sources import AnyBlocks


class Centres(NamedTuple):
    loc: Array  # (K, p)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class DiametricalFamily:
    dim: int
    fits_in_span: bool = True
    is_always_exact: bool = False
    tries_every_form: bool = False

    def components(self, given: Any) -> Centres:
        return Centres(given.loc)

    def blank(self, loc: Array) -> Centres:
        return Centres(loc)

    def log_joint(self, mixture: Mixture, rows: Rows) -> Array:
        return self.screen(mixture.components, jnp.log(mixture.weights), rows)[0]

    def num_parameters(self, num_components: Array) -> Array:
        return num_components * (self.dim - 1)

    def report(self, score: Array) -> tuple[str, Array]:
        return "homogeneity", score

    def statistics(self, components: Centres, rows: Rows, odds: Array, scale: Array) -> Array:
        """Sμ, for each cluster's scatter matrix S."""
        return rows.combine(odds * scale * rows.cos(components.loc), components.loc.shape[1])

    def m_step(
        self, blocks: AnyBlocks, shares: Shares, sums: Sums, old: Centres, stage: Stage
    ) -> Update:
        """One step of the power method, as in Algorithm 2, or the top eigenvector if exact."""
        filled = is_filled(sums.mass)
        mass = jnp.where(filled, sums.mass, 1)
        pull = sums.statistics / mass[:, None]
        axes, moving = power_method(blocks, shares, mass, old.loc, pull, stage.exact & filled)
        wanted = jnp.stack([moving, jnp.zeros_like(moving)])
        found = solve_where(blocks, shares, mass, axes, wanted, 0 * old.loc, stage.exact)
        loc = jnp.where(filled[:, None], found.axes.loc[0], old.loc)
        return Update(Centres(loc), jnp.any(found.unsettled[0]), jnp.zeros_like(mass))

    def sharpness(self, components: Centres) -> Array:
        return jnp.ones_like(components.loc[:, 0])

    def is_degenerate(self, components: Centres) -> Array:
        return jnp.zeros(len(components.loc), bool)

    def overfit(self, mixture: Mixture, rows: Array) -> tuple[Array, Array]:
        return jnp.zeros(len(rows), bool), jnp.zeros((), rows.dtype)

    @property
    def score_unit(self) -> float:
        return 1 / self.dim  # since a useful κ is about p

    @property
    def sample_rows(self) -> int:
        return rows_for_an_axis(self.dim)

    def needs_restriction(self, blocks: AnyBlocks) -> Array:
        return jnp.bool(True)

    def candidates(
        self, first: Array, second: Array, direction: Array, coin: Array, restricted: Array
    ) -> Centres:
        return Centres(renormalize(first)[None])

    def screen(self, components: Centres, log_weight: Array, rows: Rows) -> tuple[Array, Array]:
        loc = components.loc
        t = rows.cos(loc.reshape(-1, loc.shape[-1])).reshape(*loc.shape[:-1], -1) ** 2
        return t + jnp.where(log_weight > -jnp.inf, 0, log_weight)[..., None], 1 - t

    def least_log_joint(self, log_weight: Array) -> Array:
        return jnp.zeros_like(log_weight)
