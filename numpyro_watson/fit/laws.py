"""A fitted law of any family as a mixture's parameters, and changes of its form."""

from typing import Any

import jax
import numpy as np
from jax import Array
from numpyro.distributions import Distribution

from numpyro_watson.distributions import Bingham, ComplexWatson, Watson
from numpyro_watson.families.bingham.density import BinghamParameters, round_about
from numpyro_watson.families.watson.density import Parameters
from numpyro_watson.geometry import rank_of
from numpyro_watson.runtime.host import namespace, to_host

AnyParameters = Parameters | BinghamParameters
# At p = 3, a thin band with this κ along it has eigenvalues near 0.8, 0.2 and 0.
_GIRDLE_FALL = -3.0


def components_law(parameters: AnyParameters) -> Distribution:
    """With a batch over the components."""
    if isinstance(parameters, BinghamParameters):
        return Bingham.from_axes(parameters.axes, parameters.kappa)
    return round_law(parameters.loc, parameters.kappa)


def round_law(loc: Array, kappa: Array) -> Watson | ComplexWatson:
    return (Watson if rank_of(loc) == 1 else ComplexWatson)(loc, kappa)


def refuse_complex(parameters: AnyParameters, name: str) -> None:
    if rank_of(parameters.loc) == 2:
        raise ValueError(f'{name} takes no fit of family="complex_watson"')


def take(parameters: AnyParameters, places: Any) -> AnyParameters:
    """The components at these `places`, which come after any dimensions of a batch of fits."""
    batch = (slice(None),) * (parameters.weights.ndim - 1)
    return jax.tree.map(lambda leaf: leaf[(*batch, places)], parameters)


def with_uniform(parameters: AnyParameters, weight: Any, number: int = 1) -> AnyParameters:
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


def as_oval(parameters: AnyParameters) -> BinghamParameters:
    """The same mixture."""
    if isinstance(parameters, BinghamParameters):
        return parameters
    weights, loc, kappa = to_host(parameters)
    with np.errstate(all="ignore"):
        loc = loc / namespace(loc).linalg.norm(loc, axis=-1, keepdims=True)
        kappa, axes = round_about(loc, kappa, kappa < 0)
    return BinghamParameters(weights, axes[..., 0, :], kappa, axes)


def as_round(parameters: AnyParameters) -> Parameters:
    """For each oval component, the cap or the girdle that its concentrations are nearer to."""
    if isinstance(parameters, Parameters):
        return parameters
    weights, loc, kappa, axes = to_host(parameters)
    xp, is_girdle = namespace(kappa), is_girdle_like(kappa)
    return Parameters(
        weights,
        xp.where(is_girdle[..., None], axes[..., -1, :], loc),
        xp.where(is_girdle, kappa[..., -1], -kappa[..., 1:].mean(axis=-1)),
    )


def is_girdle_like(kappa: Array) -> Array:
    """Which oval components, of concentrations (..., p), reach all the way round a great circle."""
    return (kappa[..., -2] > _GIRDLE_FALL) & (kappa[..., -1] < 2 * kappa[..., -2])
