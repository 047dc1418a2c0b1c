"""How the components of any family are held: an axis, concentrations, and perhaps more axes.

A concentration of zero is the uniform law, whatever the axes.
"""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from numpyro_watson.runtime.host import namespace, to_host

# The limit of |κ|. The likelihood of rows on one axis, or in one hyperplane, has no maximum. At the
# limit a coordinate's spread is 7e-5, which float32 still resolves to three digits.
MAX_CONCENTRATION = 1e8
# The mean cos² of a girdle at the limit, where g = −1/(2κ). Rows with no more lie in a hyperplane.
MIN_GIRDLE_SPREAD = 0.5 / MAX_CONCENTRATION


class Parameters(NamedTuple):
    """A mixture, as results and Markov chains hold it. Complex axes are complex here."""

    weights: Any  # (K,)
    loc: Any  # (K, p)
    kappa: Any  # (K,), or (K, m) with one for each of the axes
    axes: Any = None  # (K, m, p): orthonormal rows, of which the first is `loc`


class Components(NamedTuple):
    """The same laws, as EM holds them. Complex axes are real vectors of twice the length."""

    loc: Any
    kappa: Any = None
    log_normalizer: Any = None  # (K,): the family's, worked out once for any number of rows
    axes: Any = None


class Mixture(NamedTuple):
    weights: Array  # (K,); zero marks a component that is empty, dropped or padding
    components: Components
    form: Any = None  # the seeding's note of the shapes that this run allows; EM only carries it


def is_at_limit(kappa: Any) -> Any:
    """Whether κ stands for an infinite one."""
    return abs(kappa) >= MAX_CONCENTRATION


def by_component(values: Any) -> Any:
    """Values (K,) or (K, m), such as κ, as (K, 1) or (K, m)."""
    return values.reshape(len(values), -1)


def take(parameters: Parameters, places: Any) -> Parameters:
    """The components at these `places`, which come after any dimensions of a batch of fits."""
    batch = (slice(None),) * (parameters.weights.ndim - 1)
    return jax.tree.map(lambda leaf: leaf[(*batch, places)], parameters)


def with_uniform(parameters: Parameters, weight: Any, number: int = 1) -> Parameters:
    """With `number` uniform components more at the end, each of this `weight`."""
    parameters, weight = to_host((parameters, weight))
    xp, size = namespace(parameters, weight), parameters.weights.shape[-1]
    is_new = np.arange(size + number) >= size
    longer = take(parameters, np.arange(size + number).clip(max=size - 1))
    per_kappa = is_new.reshape(-1, *[1] * (longer.kappa.ndim - longer.weights.ndim))
    weight = xp.asarray(weight, longer.weights.dtype)[..., None]
    return longer._replace(
        weights=xp.where(is_new, weight, longer.weights), kappa=xp.where(per_kappa, 0, longer.kappa)
    )
