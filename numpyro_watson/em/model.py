"""What EM is asked to fit, and when it is asked to stop."""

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
    """The choices that shape the compiled program."""

    family: Steps
    label_law: IndependentLabels = dataclasses.field(default_factory=IndependentLabels)
    # A mixture's last place then holds a uniform law, of which only the weight is fitted. Its label
    # is −1, and it does not count among the components.
    background: bool = False

    def labels(self, num_places: int) -> np.ndarray:
        """That of each of a mixture's places."""
        places = np.arange(num_places, dtype=np.int32)
        return np.where(places < num_places - self.background, places, -1)

    def is_component(self, num_places: int) -> np.ndarray:
        """False for the background's place."""
        return self.labels(num_places) >= 0

    def num_parameters(self, num_components: Any) -> Any:
        """The free ones, as AIC and BIC count them."""
        weights = self.label_law.num_parameters(num_components, self.background)
        return self.family.num_parameters(num_components) + weights


class Stopping(NamedTuple):
    """The options of `fit_mixture` with these names. They can change without compiling again."""

    max_iter: Array
    tol: Array
    min_weight: Array
