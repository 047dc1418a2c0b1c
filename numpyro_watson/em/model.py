"""The model that EM fits, and when it stops."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from numpyro_watson.em.labels import IndependentLabels
from numpyro_watson.families.components import Mixture
from numpyro_watson.families.steps import Steps
from numpyro_watson.geometry import FLOAT32_RESOLUTION


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Model:
    """The choices that define the mixture. Each combination is compiled as its own program."""

    family: Steps
    label_law: IndependentLabels = dataclasses.field(default_factory=IndependentLabels)
    # If true, the mixture's last slot holds a uniform distribution, of which only the weight is
    # fitted. Its label is −1, and it does not count among the components.
    background: bool = False

    def for_trials(self, is_sampled: bool) -> "Model":
        """Return the model that stands in for this one while the search tries its starts."""
        return dataclasses.replace(self, label_law=self.label_law.for_trials(is_sampled))

    def labels(self, num_places: int) -> np.ndarray:
        """Return the label of each slot: its index, or −1 for the background."""
        places = np.arange(num_places, dtype=np.int32)
        return np.where(places < num_places - self.background, places, -1)

    def is_component(self, num_places: int) -> np.ndarray:
        """Return a mask that is true for every slot but the background's."""
        return self.labels(num_places) >= 0

    def num_parameters(self, num_components: Any) -> Any:
        """Count the free parameters, mixing weights included, for AIC and BIC."""
        weights = self.label_law.num_parameters(num_components, self.background)
        return self.family.num_parameters(num_components) + weights


class Stopping(NamedTuple):
    """These options of `fit_mixture` are held as arrays, so that new values need no compiling."""

    max_iter: Array
    tol: Array
    min_weight: Array


# EM's test of convergence, which works even if ``tol`` is below the rounding error of the score.
#
# The score is the objective that EM maximises: for a mixture, the mean log-likelihood up to a
# constant.


def has_settled(
    model: Model,
    mixture: Mixture,
    scores: tuple[Array, Array],
    rows_moved: Array,
    distance: Array,
    tol: Array,
) -> Array:
    """Return whether the iteration that led to `mixture` changed the score by less than `tol`.

    `scores` are the values before and after that iteration. The answer is always false if `tol` is
    zero.

    If the score's rounding error exceeds `tol`, the change need only be below that error. Rounding
    could then hide a slow climb, so a second test applies. Under hard assignment, `rows_moved`
    (K,), the net change in each component's number of rows, must be zero. Under soft assignment in
    float32, `distance` must be below `tol`, or below its own rounding error. It is the squared
    distance that the parameters moved in the Fisher metric, which is about what a slow EM step adds
    to the score.
    """
    (before, after), eps = scores, jnp.finfo(tol.dtype).eps
    sharpness = model.family.sharpness(mixture.components)
    # Rounding error grows with the sharpness, which is the range of a log-density. It stops growing
    # at `most`, since float32 computes sharper log-densities from the residuals x − (μ·x)μ.
    most = model.family.dim / FLOAT32_RESOLUTION if tol.dtype == jnp.float32 else jnp.inf
    size = 16 * jnp.maximum(jnp.abs(after), 1) + mixture.weights @ jnp.minimum(sharpness, most)
    rounding = 4 * eps * size  # a generous bound

    settled = (tol > 0) & (jnp.abs(after - before) < jnp.maximum(tol, rounding))
    if model.label_law.assignment != "soft":
        return settled & ((rounding <= tol) | jnp.all(jnp.abs(rows_moved) < 0.5))
    if tol.dtype == jnp.float64:
        return settled
    # The parameters have rounding errors of their own, which enter the distance squared.
    jitter = rounding**2 + (32 * eps) ** 2 * (mixture.weights @ sharpness)
    return settled & ((rounding <= tol) | (distance < jnp.maximum(tol, jitter)))
