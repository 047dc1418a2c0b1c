"""A move that merges two components into one cap and splits it again, with the labels summed out.

When a table could hold either one cap or two, the posterior has several kinds of region. The
lighter component may be a fair share of the cap, or a tight clump of a few rows, or almost empty
and anywhere. Small steps pass between those regions only rarely. This move jumps between them.

The pair is described anew, by its lighter component and the merged cap. The merged cap has the
pair's total weight, an axis between the two axes, and the pair's mean sin² about that axis. The
data fix it well, however it is split. So the move keeps the merged cap, draws candidates for the
lighter component independently, and gives the heavier component whatever each of them leaves.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from numpyro_watson.bayes.samplers.gibbs.resplit import (
    MAX_VARIANCE_RATIO,
    Parts,
    kappa_at,
    kappa_slope,
    variance_ratio,
)
from numpyro_watson.distributions.draws import as_normal
from numpyro_watson.families.components import Parameters
from numpyro_watson.geometry import renormalize, squared_cos_sin

# A lighter component is proposed from a mixture of two laws. The first splits the cap, and the
# second leaves it merged, with an almost empty component anywhere. Under each law,
_CHANCES = np.array([0.8, 0.2])
# its share of the pair's weight is U^power / 2, for a uniform U,
_POWERS = np.array([1.0, 5.0])
# and asinh(κ/p) is normal with this deviation.
_DEVIATIONS = np.array([0.9, 3.0])
# When the cap is split, that normal's mean is this much above the merged cap's value,
_TIGHTENING = 0.5
# and the axis has an angular Gaussian law, whose scale is this times that of the cap's rows.
_OFFSET = 0.7


class _Merged(NamedTuple):
    loc: Array
    sin2: Array


def can_merge(pairs: Parameters) -> Array:
    """Return which of the `pairs` (m, 2) overlap, and have a cap for their heavier component."""
    first, second = pairs.kappa.T
    heavier = jnp.where(pairs.weights[:, 0] > pairs.weights[:, 1], first, second)
    return (heavier > 0) & (variance_ratio(pairs) < MAX_VARIANCE_RATIO)


def propose(levels: Array, pair: Parameters) -> tuple[Parameters, Array]:
    """Return M candidates (M, 2), of which the first is `pair`, and the log factor (M,) of each.

    `levels` (M − 1, p + 3) are uniform random numbers. Each factor is the Jacobian of the new
    description over the candidate's proposal density. It is zero for a candidate that this move
    would not have been tried on, since the move could not come back from there.
    """
    is_turned = pair.weights[0] <= pair.weights[1]

    def heavier_first(pairs: Parameters) -> Parameters:
        return jax.tree.map(lambda leaf: jnp.where(is_turned, leaf[:, ::-1], leaf), pairs)

    total = pair.weights.sum()
    old = heavier_first(jax.tree.map(lambda leaf: leaf[None], pair))
    old = old._replace(weights=old.weights / total)
    merged = _merge(*_sides(old))
    lighter = _draw_lighter(levels, merged)
    new = jax.tree.map(lambda *sides: jnp.stack(sides, 1), _remainder(merged, lighter), lighter)
    candidates = jax.tree.map(lambda *parts: jnp.concatenate(parts), old, new)
    heavier, lighter = _sides(candidates)
    log_factor = _log_jacobian(merged, heavier, lighter) - _log_proposal(merged, lighter)
    candidates = heavier_first(candidates._replace(weights=candidates.weights * total))
    return candidates, jnp.where(can_merge(candidates), log_factor, -jnp.inf)


def _sides(pairs: Parameters) -> tuple[Parameters, Parameters]:
    return jax.tree.map(lambda a: a[:, 0], pairs), jax.tree.map(lambda a: a[:, 1], pairs)


def _pull(lighter: Parameters) -> Array:
    """Return the fraction of the way from the heavier axis to the lighter where the merged lies."""
    return jnp.where(lighter.kappa > 0, lighter.weights, 0)


def _stretched(loc: Array, along: Array, factor: Array) -> Array:
    """Multiply by `factor` the part of `loc` that is parallel to the unit vector `along`."""
    return loc + ((factor - 1) * jnp.sum(loc * along, axis=-1))[:, None] * along


def _weighted_sin2(law: Parameters, loc: Array) -> Array:
    """Return each weight times its rows' mean sin² about `loc`. A girdle counts as uniform."""
    (axial, uniform), of_uniform = Parts.of(law), 1 - 1 / loc.shape[-1]
    of_axial = jnp.where(law.kappa > 0, squared_cos_sin(law.loc, loc)[1], of_uniform)
    return axial * of_axial + uniform * of_uniform


def _merge(heavier: Parameters, lighter: Parameters) -> _Merged:
    loc = renormalize(_stretched(heavier.loc, lighter.loc, 1 / (1 - _pull(lighter))))
    return _Merged(loc, _weighted_sin2(heavier, loc) + _weighted_sin2(lighter, loc))


def _remainder(merged: _Merged, lighter: Parameters) -> Parameters:
    """Return the heavier component: the inverse of `_merge`. Its κ is NaN if no cap will serve."""
    dim, weight = merged.loc.shape[-1], 1 - lighter.weights
    loc = renormalize(_stretched(merged.loc, lighter.loc, 1 - _pull(lighter)))
    sin2 = (merged.sin2 - _weighted_sin2(lighter, merged.loc)) / weight
    odds = (1 - 1 / dim - sin2) / (sin2 - squared_cos_sin(loc, merged.loc)[1])
    return Parameters(weight, loc, kappa_at(dim, jnp.where(odds > 0, odds, jnp.nan)))


def _log_jacobian(merged: _Merged, heavier: Parameters, lighter: Parameters) -> Array:
    """Return log |d(heavier axis and κ) / d(merged axis and sin²)|, up to a constant."""
    dim, factor = merged.loc.shape[-1], 1 - _pull(lighter)
    length = jnp.linalg.norm(_stretched(merged.loc, lighter.loc, factor), axis=-1)
    axial, uniform = Parts.of(heavier)
    room = 1 - 1 / dim - squared_cos_sin(heavier.loc, merged.loc)[1]
    by_sin2 = kappa_slope(heavier) * heavier.weights / (axial * uniform * room)
    return jnp.log(factor * by_sin2) - dim * jnp.log(length)


def _proposal(merged: _Merged) -> tuple[Array, ...]:
    """Return each of the two laws' chance, power, mean, deviation, and scale of the axis."""
    dim = merged.loc.shape[-1]
    odds = jnp.maximum((1 - 1 / dim) / merged.sin2 - 1, 0)
    mean = jnp.append(jnp.arcsinh(kappa_at(dim, odds) / dim) + _TIGHTENING, 0)
    scale = jnp.append(_OFFSET * jnp.sqrt(merged.sin2 / (dim - 1)), 1)
    laws = _CHANCES, _POWERS, mean, _DEVIATIONS, scale
    return tuple(jnp.asarray(each, merged.loc.dtype) for each in laws)


def _draw_lighter(levels: Array, merged: _Merged) -> Parameters:
    dim, normal = merged.loc.shape[-1], as_normal(levels[:, 2:])
    chances, *laws = _proposal(merged)
    power, mean, deviation, scale = (jnp.where(levels[:, 0] < chances[0], a, b) for a, b in laws)
    loc = renormalize(_stretched(normal[:, 1:], merged.loc, 1 / scale))
    return Parameters(
        levels[:, 1] ** power / 2, loc, dim * jnp.sinh(mean + deviation * normal[:, 0])
    )


def _log_proposal(merged: _Merged, lighter: Parameters) -> Array:
    """Return the log-density of `_draw_lighter`'s law, up to a constant."""
    dim, (cos2, sin2) = merged.loc.shape[-1], squared_cos_sin(lighter.loc, merged.loc)
    chance, power, mean, deviation, scale = (each[:, None] for each in _proposal(merged))
    of_share = (1 / power - 1) * jnp.log(2 * lighter.weights)
    of_kappa = -(((jnp.arcsinh(lighter.kappa / dim) - mean) / deviation) ** 2) / 2
    of_axis = -dim / 2 * jnp.log(scale**2 * cos2 + sin2)
    each = jnp.log(chance * scale / (power * deviation)) + of_share + of_kappa + of_axis
    return jnp.logaddexp(*each) - jnp.log(jnp.hypot(lighter.kappa, dim))
