"""The law of the other sign that competes with a Watson component: a girdle for a cap, or a cap.

The two have axes 90° apart, so neither a cone nor an interval about one allows for the other. A
row's share is its weight times its responsibility, and t and s are the means of cos² and sin².
"""

from typing import NamedTuple

import jax.numpy as jnp
import scipy.special
from jax import Array

from numpyro_watson.families.components import Parameters, is_at_limit
from numpyro_watson.families.family import Family
from numpyro_watson.families.information import Request, responsibilities
from numpyro_watson.linalg.scatter import Axis, extreme_axes
from numpyro_watson.runtime.host import by_scipy
from numpyro_watson.special.quadrature import difference
from numpyro_watson.tables.blocks import Block
from numpyro_watson.tables.sources import AnyBlocks


class Rival(NamedTuple):
    """What each component's rows say of its own axis and, second, of the rival's."""

    t: Array  # (2, K)
    s: Array  # (2, K)
    covariance: Array  # (2, 2, K): the sandwich estimate for the two t


def measure_rival(
    blocks: AnyBlocks, family: Family, parameters: Parameters, scatter: Array, request: Request
) -> Rival:
    """Measure the other extreme eigenvector of each component's `scatter` (K, p, p)."""
    axes, is_girdle = extreme_axes(scatter, family.num_parts), parameters.kappa < 0
    loc = jnp.stack([parameters.loc, jnp.where(is_girdle[:, None], axes.loc[0], axes.loc[1])])
    axes = Axis(loc, *(jnp.where(is_girdle, values[::-1], values) for values in axes[1:]))
    t, s, products = blocks.sum(_block_terms, family, parameters, axes, request)
    return Rival(t / (t + s), s / (t + s), products / (t + s)[0] ** 2)


def _block_terms(
    block: Block, family: Family, parameters: Parameters, axes: Axis, request: Request
) -> tuple[Array, Array, Array]:
    logits = family.log_joint(family.mixture(parameters), block.rows)
    share = responsibilities(logits, block, request)[0] * block.weight
    squares = block.rows.squared_cos_sin(axes.loc.reshape(-1, family.dim))
    t, s = (values.reshape(2, *share.shape) for values in squares)
    excess = difference(t, s, axes.t[..., None], axes.s[..., None])
    products = jnp.sum(excess[:, None] * excess * (share * request.of_one(block.weight)), axis=-1)
    return jnp.sum(share * t, axis=-1), jnp.sum(share * s, axis=-1), products


def is_as_likely(rival: Rival, kappa: Array, log_likelihood: Array, prob: float) -> Array:
    """Whether Vuong's one-sided test fails to tell each component from its rival.

    `kappa` and the mean `log_likelihood` are those (2, K) of the two laws. A rival that is clearly
    the better was ruled out when the law was fitted, as a girdle is for centred rows.
    """
    (own, other), ((a, b), (_, c)) = kappa, rival.covariance
    variance = own**2 * a - 2 * own * other * b + other**2 * c
    gain = log_likelihood[0] - log_likelihood[1]
    limit = by_scipy(scipy.special.ndtri, prob) * variance.clip(0) ** 0.5
    return (abs(gain) < limit) & ~is_at_limit(other)
