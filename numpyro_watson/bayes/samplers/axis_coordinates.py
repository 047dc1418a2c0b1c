"""The coordinates in which our own NUTS moves a mixture's axes."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from numpyro.distributions import biject_to

from numpyro_watson.bayes.models.likelihoods import WeightedRows
from numpyro_watson.distributions import projective
from numpyro_watson.distributions.chart import Chart
from numpyro_watson.families.components import Parameters
from numpyro_watson.families.family import Family

# At p = 3 the default transform is the better at a deviation of 10°, and the chart at 2°.
_MIN_PRECISION_PER_DIM = 50.0
_MIN_GAIN_PER_DIM = 7.0  # in log-likelihood; a surplus component gains about 1


class AxisCoordinates(NamedTuple):
    """A transform from (K, p) numbers: `AxisReparam`'s chart for a tight axis, or else the default.

    A chart needs p − 1 of them. The last is then a standard normal that moves nothing, so that one
    compiled program serves either choice.
    """

    chart: Chart
    is_tight: Array

    @classmethod
    def about(
        cls, family: Family, start: Parameters, size: int, table: WeightedRows
    ) -> "AxisCoordinates":
        """For the first `size` components, which leaves out a background."""
        weights, loc, kappa = (leaf[:size] for leaf in start[:3])
        rows = weights * table.weight.sum() + 1
        precision = family.require("priors").axis_precision(loc.shape[1], kappa, rows)
        is_tight = precision > _MIN_PRECISION_PER_DIM * loc.shape[1]
        if len(start.weights) > 1:
            is_tight &= _are_all_needed(family, start, size, table)
        # The chart's coordinates get deviations of about 1 / √rows, like the other parameters.
        return cls(Chart(loc, jnp.sqrt(rows / precision)), is_tight)

    def __call__(self, z: Array) -> Array:
        return jnp.where(self.is_tight[:, None], self.chart(z[:, :-1]), biject_to(projective)(z))

    def inv(self, loc: Array) -> Array:
        charted = jnp.pad(self.chart.inv(loc), ((0, 0), (0, 1)))
        return jnp.where(self.is_tight[:, None], charted, biject_to(projective).inv(loc))

    def log_abs_det_jacobian(self, z: Array, loc: Array) -> Array:
        charted = self.chart.log_abs_det_jacobian(z[:, :-1], loc) - z[:, -1] ** 2 / 2
        return jnp.where(self.is_tight, charted, biject_to(projective).log_abs_det_jacobian(z, loc))


def _are_all_needed(family: Family, start: Parameters, size: int, table: WeightedRows) -> Array:
    """If one component is surplus, any may come to be empty, and its axis then roams the sphere."""

    def without(place: Array) -> Array:
        weights = jnp.where(jnp.arange(len(start.weights)) == place, 0, start.weights)
        return table.log_likelihood(family, start._replace(weights=weights / weights.sum()))

    scores = lax.map(without, jnp.arange(-1, size))  # the first leaves none out
    return scores[0] - scores[1:].max() > _MIN_GAIN_PER_DIM * start.loc.shape[1]
