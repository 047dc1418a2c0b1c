"""The model that EM fits, and the options that say when to stop."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from numpyro_watson.em.labels import IndependentLabels
from numpyro_watson.families.steps import Steps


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
