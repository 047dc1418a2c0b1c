"""A Bingham mixture's parameters, and its log-density at rows."""

from functools import reduce
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from numpyro_watson.families.family import Mixture
from numpyro_watson.geometry import MAX_UNROLLED_DIM
from numpyro_watson.runtime.host import namespace
from numpyro_watson.special.bingham import bingham_moments
from numpyro_watson.special.kummer import log_ring_area
from numpyro_watson.tables.rows import Rows


class BinghamParameters(NamedTuple):
    """A Bingham mixture, as results hold it."""

    weights: Array  # (K,)
    loc: Array  # (K, p): the modes, which are the first of the axes
    kappa: Array  # (K, p): the concentration along each axis, falling from zero
    axes: Array  # (K, p, p): orthonormal rows


class Binghams(NamedTuple):
    """Bingham components, with their normalisers worked out once for any number of rows."""

    loc: Array
    kappa: Array
    axes: Array
    log_normalizer: Array  # (K,), less log_ring_area, as a Watson component's is

    @classmethod
    def of(cls, kappa: Array, axes: Array) -> "Binghams":
        log_normalizer = bingham_moments(-kappa).log_integral - log_ring_area(kappa.shape[-1])
        return cls(axes[..., 0, :], kappa, axes, log_normalizer)


def round_about(loc: Any, kappa: Any, is_girdle: Any) -> tuple[Array, Array]:
    """The concentrations (..., p) and the axes (..., p, p) of Watson laws."""
    xp, dim = namespace(loc, kappa), loc.shape[-1]
    identity = np.eye(dim, dtype=loc.dtype)
    # The reflection that swaps the first coordinate axis with ±loc.
    mirror = loc + identity[0] * xp.where(loc < 0, -1, 1).astype(loc.dtype)
    scaled = 2 * mirror / xp.sum(mirror**2, axis=-1, keepdims=True)
    axes = identity - scaled[..., :, None] * mirror[..., None, :]
    across = xp.where(is_girdle[..., None], identity[-1], 1 - identity[0])
    axes = xp.where(is_girdle[..., None, None], axes[..., ::-1, :], axes)
    return -abs(kappa)[..., None] * across, axes


def coordinates(axes: Array, rows: Rows) -> Array:
    """The rows' cosines (..., p, n) to each of `axes` (..., p, p)."""
    return rows.cos(axes.reshape(-1, axes.shape[-1])).reshape(*axes.shape[:-1], -1)


def exponent(kappa: Array, cos: Array) -> Array:
    """Σ κⱼ cosⱼ², (..., n). The mode has no term, and so no term cancels another."""
    terms = kappa[..., 1:, None] * cos[..., 1:, :] ** 2
    if kappa.shape[-1] <= MAX_UNROLLED_DIM:
        return reduce(jnp.add, jnp.unstack(terms, axis=-2))
    return jnp.sum(terms, axis=-2)


def log_joint(mixture: Mixture, rows: Rows) -> Array:
    """log(weight × density) + log_ring_area, (K, n)."""
    weights, (_, kappa, axes, log_normalizer) = mixture
    return exponent(kappa, coordinates(axes, rows)) + (jnp.log(weights) - log_normalizer)[:, None]
