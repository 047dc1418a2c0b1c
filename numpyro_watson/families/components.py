"""The containers for a mixture's parameters, which every family shares.

Each of the K components has an axis, one or more concentrations κ, and perhaps further axes. A
concentration of zero is the uniform law, whatever the axes.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from numpyro_watson.runtime.host import namespace, to_host
from numpyro_watson.tables.rows import Rows

# The likelihood has no maximum if the rows lie on one axis or in one hyperplane, so |κ| needs an
# upper bound, which the package calls the limit. At the limit a coordinate's standard deviation is
# 7e-5, which float32 still resolves to three digits.
MAX_CONCENTRATION = 1e8
# A thin girdle (κ far below zero) has a mean cos² to its axis of −1/(2κ), and this is the value at
# the limit. Rows whose mean cos² to some axis is no larger are taken to lie in a hyperplane.
MIN_GIRDLE_SPREAD = 0.5 / MAX_CONCENTRATION


class Parameters(NamedTuple):
    """A mixture's parameters as results and Markov chains store them, with complex axes complex."""

    weights: Any  # (K,)
    loc: Any  # (K, p)
    kappa: Any  # (K,), or (K, m) with one for each of the axes
    axes: Any = None  # (K, m, p): orthonormal rows, of which the first is `loc`


class Components(NamedTuple):
    """The components as EM stores them: as in `Parameters`, but with log-normalisers, not weights.

    A complex axis is stored here as a real vector of twice the length.
    """

    loc: Any
    kappa: Any = None
    log_normalizer: Any = None  # (K,): from the family's method, computed once for all the rows
    axes: Any = None


class Chain(NamedTuple):
    """The probabilities of a Markov chain on the components, or the counts that estimate them."""

    initial: Any  # (K,)
    transition: Any  # (K, K): from the row's component to the column's

    def take(self, places: Any) -> "Chain":
        """Select or reorder the components, by indices or by a mask."""
        return Chain(self.initial[places], self.transition[places][:, places])


class Mixture(NamedTuple):
    """The mixing weights and the components, as EM stores them."""

    weights: Array  # (K,); zero marks a component that is empty, dropped or padding
    components: Components
    # The shapes that this run allows, such as caps only. The family's `Seeding` sets it and its
    # M-step may read it; the EM loop only passes it on.
    form: Any = None
    chain: Any = None  # a `Chain`, if the labels depend on the order of the rows


def is_at_limit(kappa: Any) -> Any:
    """Return whether |κ| has reached its limit, and so stands for an infinite concentration."""
    return abs(kappa) >= MAX_CONCENTRATION


def by_component(values: Any) -> Any:
    """Reshape `values` to one row for each component: (K,) becomes (K, 1), and (K, m) is kept."""
    return values.reshape(len(values), -1)


def where_each(chosen: Any, if_so: Any, otherwise: Any) -> Any:
    """Take the components that are `chosen` (K,) from `if_so`, and the rest from `otherwise`."""

    def pick(first: Array, second: Array) -> Array:
        return jnp.where(chosen.reshape(-1, *[1] * (first.ndim - 1)), first, second)

    return jax.tree.map(pick, if_so, otherwise)


def take(parameters: Parameters, places: Any) -> Parameters:
    """Select the components with the indices `places`, in every fit if there is a batch of fits."""
    batch = (slice(None),) * (parameters.weights.ndim - 1)
    return jax.tree.map(lambda leaf: leaf[(*batch, places)], parameters)


def with_uniform(parameters: Parameters, weight: Any, number: int = 1) -> Parameters:
    """Append `number` uniform components, each of this `weight`, without rescaling the rest."""
    parameters, weight = to_host((parameters, weight))
    xp, size = namespace(parameters, weight), parameters.weights.shape[-1]
    is_new = np.arange(size + number) >= size
    longer = take(parameters, np.arange(size + number).clip(max=size - 1))
    per_kappa = is_new.reshape(-1, *[1] * (longer.kappa.ndim - longer.weights.ndim))
    weight = xp.asarray(weight, longer.weights.dtype)[..., None]
    return longer._replace(
        weights=xp.where(is_new, weight, longer.weights), kappa=xp.where(per_kappa, 0, longer.kappa)
    )


# The rows' coordinates along each component's own axes, and their scatter matrices in that basis.
#
# There a component's scatter matrix is nearly diagonal, so its small eigenvalues keep their digits.

# On JAX 0.12, a product of matrices with so few rows takes several times as long as a plain sum.
_MAX_AXES_FOR_PLAIN_SUMS = 3


def coordinates(axes: Array, rows: Rows) -> Array:
    """Return the rows' cosines (..., m, n) to each of the `axes` (..., m, p)."""
    return rows.cos(axes.reshape(-1, axes.shape[-1])).reshape(*axes.shape[:-1], -1)


def scatter_of(cos: Array, weight: Array) -> Array:
    """Return Σ weight · cos cosᵀ (K, m, m), for coordinates (K, m, n) and weights (K, n)."""
    weighted = cos * weight[:, None]
    if cos.shape[1] <= _MAX_AXES_FOR_PLAIN_SUMS:
        return jnp.sum(weighted[:, :, None] * cos[:, None], axis=-1)
    return jnp.einsum("kin,kjn->kij", weighted, cos)
