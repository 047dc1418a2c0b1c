"""Diametrical clustering, the k-means of axes, as a kind of component that EM can fit.

A cluster is only an axis μ, and a row x scores (μ·x)² in it. Clusters have no probability law, so
they are not a `Family` and are not in the registry. `Steps` documents the methods.
"""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array

from numpyro_watson.families.components import Components, Mixture
from numpyro_watson.families.seeding import Seeding
from numpyro_watson.families.steps import Stage, Steps, Sums, Update, is_filled
from numpyro_watson.geometry import renormalize
from numpyro_watson.linalg.axes import solve_where
from numpyro_watson.linalg.eigenvectors import Shares, power_method
from numpyro_watson.runtime.host import branch
from numpyro_watson.tables.rows import Rows
from numpyro_watson.tables.sources import AnyBlocks


class _AtRows(Seeding):
    """Seeding in which each candidate for a starting axis is simply one of the rows."""

    def candidates(
        self, first: Array, second: Array, direction: Array, coin: Array, form: Any
    ) -> Components:
        return Components(renormalize(first)[None])

    def screen(self, seeds: Components, log_weight: Array, rows: Rows) -> tuple[Array, Array]:
        loc = seeds.loc
        t = rows.squared_cos(loc.reshape(-1, loc.shape[-1])).reshape(*loc.shape[:-1], -1)
        return t + jnp.where(log_weight > -jnp.inf, 0, log_weight)[..., None], 1 - t

    def least_log_joint(self, log_weight: Array) -> Array:
        return jnp.zeros_like(log_weight)


@dataclasses.dataclass(frozen=True)
class Diametrical(Steps):
    fits_in_span = True

    def log_normalizer(self, kappa: Array) -> Array:
        return jnp.zeros_like(kappa)

    def log_joint(self, mixture: Mixture, rows: Rows) -> Array:
        return self.screen(mixture.components, jnp.log(mixture.weights), rows)[0]

    def screen(self, components: Components, log_weight: Array, rows: Rows) -> tuple[Array, Array]:
        return self.seeding.screen(components, log_weight, rows)

    def statistics(self, components: Components, rows: Rows, odds: Array, scale: Array) -> Array:
        """Return Sμ (K, p), each cluster's scatter matrix times its current axis."""
        return rows.scatter_times(odds * scale, components.loc)

    def m_step(
        self, blocks: AnyBlocks, shares: Shares, sums: Sums, old: Mixture, stage: Stage
    ) -> Update:
        """Take one step of the power method, as in Sra and Karp's Algorithm 2.

        If `stage.exact` is true, go on to the top eigenvector of each cluster's scatter matrix.
        """
        filled, mass, loc = is_filled(sums.mass), sums.safe_mass, old.components.loc
        axes, moving = power_method(blocks, shares, mass, loc, sums.means, stage.exact & filled)

        def solve() -> tuple[Array, Array]:
            wanted = jnp.stack([moving, jnp.zeros_like(moving)])
            found = solve_where(blocks, shares, mass, axes, wanted, 0 * loc, stage.exact)
            return found.axes.loc[0], found.unsettled[0]

        new, unsettled = branch(jnp.any(moving), solve, lambda: (axes.loc, moving))
        loc = jnp.where(filled[:, None], new, loc)
        return Update(old.components._replace(loc=loc), jnp.any(unsettled))

    def num_parameters(self, num_components: Any) -> Any:
        return num_components * (self.dim - self.num_parts)

    def from_round(self, laws: Components) -> Components:
        """Keep the axes and set κ = 1, so that the Watson exponent κ (μ·x)² equals the score."""
        ones = jnp.ones_like(laws.loc[:, 0])
        return Components(laws.loc, ones, self.log_normalizer(ones))

    def report(self, score: Any) -> tuple[str, Any]:
        return "homogeneity", score

    @property
    def is_always_exact(self) -> bool:
        return False

    def overfit(self, mixture: Mixture, rows: Array) -> tuple[Array, Any]:
        return jnp.zeros(len(rows), bool), 0

    @property
    def score_unit(self) -> float:
        return 1 / self.dim  # a log-likelihood would be κ × the score, and a typical κ is about p

    @property
    def seeding(self) -> Seeding:
        return _AtRows(self.dim, self.num_parts, "bipolar")
