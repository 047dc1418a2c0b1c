"""Errors and intervals for κ, and confidence cones for the axes, of real or complex Watson laws.

A component's parameters are its log-weight, κ, and a displacement of its axis μ in each real
coordinate. They are scaled as families/information.py describes. A cap has κ > 0, and a girdle
κ < 0. `num_parts` is 2 for complex rows, which are stored as real vectors of twice the length. A
block is a batch of n rows, and a row's share is its weight times its responsibility.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import scipy.special
from jax import Array

from numpyro_watson.families.components import MAX_CONCENTRATION, Parameters, is_at_limit
from numpyro_watson.families.family import Errors, Family
from numpyro_watson.families.information import (
    Information,
    Request,
    Uncertainty,
    covariances,
    curvature_of,
    gather,
    is_shared,
    kappa_errors,
    pooled,
    responsibilities,
    scales_for,
    tied,
)
from numpyro_watson.families.intervals import cone, floored, reach, unbiasing
from numpyro_watson.families.watson.concentration import solve
from numpyro_watson.families.watson.probes import AxisError, probe_axis
from numpyro_watson.geometry import times_i
from numpyro_watson.linalg.scatter import Axis, extreme_axes
from numpyro_watson.runtime.host import namespace, to_host
from numpyro_watson.runtime.programs import LITTLE, compiled
from numpyro_watson.special.kummer import axis_information, rule_for, watson_shape
from numpyro_watson.special.moments import Moments, difference, moments, tilt
from numpyro_watson.tables.blocks import Block
from numpyro_watson.tables.rows import DenseRows
from numpyro_watson.tables.sources import AnyBlocks

# The law of the other sign that competes with a Watson component: a girdle for a cap, or a cap.
#
# The two have axes 90° apart, so neither a cone nor an interval about one allows for the other. A
# row's share is its weight times its responsibility, and t and s are the means of cos² and sin².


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
    t, s, products = blocks.sum(_rival_terms, family, parameters, axes, request)
    return Rival(t / (t + s), s / (t + s), products / (t + s)[0] ** 2)


def _rival_terms(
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
    limit = scipy.special.ndtri(prob) * variance.clip(0) ** 0.5
    return (abs(gain) < limit) & ~is_at_limit(other)


_MAX_DIM_FOR_MATRICES = 1024  # for one law; beyond it, their factorisations take seconds


class _Own(NamedTuple):
    """What a Watson summary needs beside the `Information`."""

    t: Array  # (K,): the law's mean cos²
    s: Array  # its mean sin²
    variance: Array  # (K,): the sandwich variance of t, if the labels were known
    scatter: Array | None  # (K, p, p), of unit trace
    probed: AxisError | None  # in place of a sandwich that would be too large
    rival: Rival | None


def _matrix_size(family: Family, size: int, request: Request) -> int:
    """Return the order of the information matrix for `size` components, or 0 if none is needed."""
    is_needed = size > 1 or (request.robust and family.dim <= _MAX_DIM_FOR_MATRICES)
    return size * (family.dim + 2) * is_needed


def _has_two_signs(family: Family, request: Request) -> bool:
    """In the plane, every girdle is also a cap."""
    return request.kind == "auto" and family.columns > 2


def _measure(
    blocks: AnyBlocks, family: Family, parameters: Parameters, request: Request
) -> Information:
    """Compute the log-likelihood, its gradient and the information, and measure any rivals."""
    (weights, loc, kappa, _), dim, num_parts = parameters, family.dim, family.num_parts
    law = moments(rule_for(num_parts), 2, *watson_shape(dim, kappa, num_parts), kappa)
    by_axis = axis_information(dim, kappa, law.mean, law.complement, num_parts)
    labelled = jnp.column_stack([law.central[0], by_axis[:, None] * jnp.ones_like(loc)])
    scales = scales_for(weights, labelled, is_at_limit(kappa), request)
    *sums, variance, scatter = blocks.sum(_block_terms, family, parameters, law, scales, request)
    probed = rival = None
    if scatter is not None:
        total = jnp.trace(scatter, axis1=1, axis2=2)
        scatter /= jnp.where(total > 0, total, 1)[:, None, None]
        if _has_two_signs(family, request):
            rival = measure_rival(blocks, family, parameters, scatter, request)
    elif request.robust:
        probed = probe_axis(blocks, loc, law.mean, request)
    own = _Own(law.mean, law.complement, variance, scatter, probed, rival)
    return gather(blocks, weights, scales, request, tuple(sums), own)


def _block_terms(
    block: Block,
    family: Family,
    parameters: Parameters,
    law: Moments,
    scales: Array,
    request: Request,
) -> tuple:
    """Return one block's parts of the mean log-likelihood, its gradient, and the second moments."""
    (weights, loc, kappa, _), rows = parameters, block.rows
    t, s = rows.squared_cos_sin(loc)
    logits = tilt(kappa[:, None], t, s) + (jnp.log(weights) - law.log_integral_scaled)[:, None]
    chance, totals = responsibilities(logits, block, request)
    excess = difference(t, s, law.mean[:, None], law.complement[:, None])

    share = chance * block.weight
    pull = rows.scatter_times(share, loc)
    turn = 2 * kappa[:, None] * (pull - loc * jnp.sum(loc * pull, axis=1, keepdims=True))
    slope = scales * jnp.column_stack([0 * kappa, jnp.sum(share * excess, axis=1), turn])
    variance = jnp.sum(share * request.of_one(block.weight) * excess**2, axis=1)
    if len(loc) == 1 and family.dim > _MAX_DIM_FOR_MATRICES:
        return totals, slope, None, variance, None
    x, curvature = rows.cos(jnp.eye(family.dim, dtype=loc.dtype)), None
    if _matrix_size(family, len(loc), request):
        labelled = partial(_labelled, family.num_parts, parameters, law, scales)
        curvature = curvature_of(
            labelled, weights, scales, request, block.weight, chance, x, excess
        )
    return totals, slope, curvature, variance, DenseRows(x).scatter(share)


def _real_span(num_parts: int, vectors: Any) -> Any:
    """Return the real vectors (1 or 2, ..., p) that span each axis: μ, and iμ if complex."""
    return namespace(vectors).stack([vectors, times_i(vectors)] if num_parts == 2 else [vectors])


def _labelled(
    num_parts: int,
    parameters: Parameters,
    law: Moments,
    scales: Array,
    share: Array,
    x: Array,
    excess: Array,
) -> tuple[Array, Array]:
    """Return the complete-data gradients and information that `curvature_of` needs.

    `x` (p, n) holds the rows, and `excess` (K, n) is each row's cos² less its expected value. A
    complex row z enters as both z and iz, since |μᴴz|² is the sum of their squared cosines to μ.
    """
    kappa, span, rows = (
        parameters.kappa,
        _real_span(num_parts, parameters.loc),
        _real_span(num_parts, x.T).mT,
    )
    cos = (parameters.loc @ rows)[:, :, None]  # (num_parts, K, 1, n)
    residual = rows[:, None] - jnp.einsum("bki,bkj,ajn->akin", span, span, rows)

    def stacked(*parts: Array) -> Array:
        """Join the parts for the weight, κ and the axis into (..., K, p + 2, n), and scale them."""
        return scales[:, :, None] * jnp.concatenate(parts, axis=-2)

    def products(a: Array, b: Array) -> Array:
        return jnp.einsum("akin,akjn->kij", a * share[:, None], b)

    turn, zero = 2 * kappa[:, None, None] * jnp.sum(cos * residual, axis=0), jnp.zeros_like(cos)
    gradient = stacked(1 + zero[0], excess[:, None], turn)
    # For a row of known component, the Hessian is −Var(cos²) in κ, 2 cos · r between κ and the
    # axis, and 2κ (r rᵀ − cos² P) in the axis. Here P projects orthogonally to the axis, and r is
    # the row's residual, Px.
    across = stacked(zero, zero, residual)
    mixed = products(stacked(zero, cos, 0 * residual), across)
    hessian = 2 * (kappa[:, None, None] * products(across, across) + mixed + mixed.mT)
    projection = jnp.eye(len(x), dtype=x.dtype) - jnp.einsum("aki,akj->kij", span, span)
    bend = jnp.pad(projection, ((0, 0), (2, 0), (2, 0))) * 2 * kappa[:, None, None]
    bend = (bend * products(cos, cos)).at[:, 1, 1].set(law.central[0] * jnp.sum(share, axis=1))
    return gradient, bend * scales[:, :, None] * scales[:, None] - hessian


def _free_slope(parameters: Parameters, measured: Information) -> Array:
    """Return the part of the gradient that must be zero at a maximum.

    The mixing weights are left out, since `equal_weights` may have held them fixed.
    """
    return tied(parameters.kappa[:, None], measured.scales, measured.slope)[:, 1:]


def _variances(
    family: Family, parameters: Parameters, measured: Information, spare: Array
) -> tuple[Array, AxisError]:
    """Return the variances (2, K) of the scaled κ, as `covariances` orders them, and the axes'."""
    xp, (weights, loc, kappa, _), own = namespace(measured), parameters, measured.own
    num_parts, across = family.num_parts, family.dim - family.num_parts
    # At κ = 0 the axis is arbitrary and its scale is zero, which gives a cone of 90°.
    unit = xp.where(measured.scales[:, 2] > 0, measured.scales[:, 2] ** 2, measured.num_rows)
    if measured.curvature is None:
        of_law = xp.ones_like(kappa) / measured.num_rows
        trace, gap = across * unit * of_law, own.t - num_parts * own.s / across
        of_axis, axis = trace, own.probed or AxisError(trace, trace**2 / across, trace * gap)
        sandwich = own.variance * measured.scales[:, 1] ** 2
        of_kappa = xp.stack([sandwich if measured.request.robust else of_law, of_law])
    else:
        length_and_phase = xp.pad(_real_span(num_parts, loc), ((0, 0), (0, 0), (2, 0)))
        both = covariances(measured, weights, kappa[:, None], length_and_phase)
        of_kappa, turns = both[:, :, 1, 1], both[:, :, 2:, 2:] * unit[:, None, None]
        trace, of_axis = xp.trace(turns, axis1=2, axis2=3)
        scatter = own.scatter + (times_i(times_i(own.scatter).mT) if num_parts == 2 else 0)
        gaps = trace * xp.einsum("ki,kij,kj->k", loc, scatter, loc)
        gaps -= xp.sum(turns[0] * scatter, axis=(1, 2))
        axis = AxisError(trace, xp.sum(turns[0] ** 2, axis=(1, 2)), gaps)
    trace = xp.where(measured.scales[:, 2] > 0, floored(axis.trace, of_axis, spare), 1)
    return of_kappa, AxisError(trace, axis.square * (trace / axis.trace) ** 2, axis.overfit)


def _summarise(
    family: Family, parameters: Parameters, measured: Information, prob: float
) -> Uncertainty:
    """Turn the information into errors of κ, and into intervals and cones at level `prob`."""
    xp, (weights, _, kappa, _), request = namespace(measured), parameters, measured.request
    (t, s, *_, rival), scales, is_girdle = measured.own, measured.scales, kappa < 0
    one, num_parts, across = xp.ones_like(kappa), family.num_parts, family.dim - family.num_parts
    rows, spent = measured.rows_in_each(weights), xp.where(is_girdle, across // num_parts, one)
    variances, axis = _variances(family, parameters, measured, rows - spent)
    degrees, closeness = cone(
        *axis[:2], across, rows, rows - spent, num_parts * is_girdle, request.robust, prob
    )
    coordinates = xp.where(is_girdle, num_parts, across * one)
    sizes = variances[..., None], spent[:, None], coordinates[:, None]
    errors, wider = (e[:, 0] for e in kappa_errors(measured, weights, kappa[:, None], *sizes))

    # The interval is found for logit t, which is the log of a mean of squares at either extreme.
    # The true axis's t is t² / (t + overfit), both for a regression and for a spiked covariance.
    error = wider / (weights * scales[:, 1] * t * s)
    bias = xp.log1p((axis.overfit / (t * s)).clip(-1 + 1e-6))
    shifts = pooled(kappa[:, None], scales, unbiasing(bias, closeness))
    sample = measured.rows_for(weights, kappa[:, None]) * request.robust
    steps = error[:, None] * reach((s - t) * error, prob, sample)
    logits, sides = [*(xp.log(t / s)[:, None] + shifts + steps).T], [is_girdle] * 2
    if rival is not None:
        both, spread = xp.log(rival.t / rival.s), rival.covariance[1, 1] ** 0.5
        z = scipy.special.ndtri(0.5 + prob / 2) * xp.where(is_girdle, one, -one)
        logits += [*both, both[1] + z * xp.nan_to_num(spread / (rival.t * rival.s)[1])]
        sides += [is_girdle, ~is_girdle, ~is_girdle]
    solver = compiled(_solve, LITTLE, 0)
    found, levels = to_host(solver(family, xp.stack(sides), xp.stack(logits).astype(kappa.dtype)))

    # If the other sign may be the true one, so may any axis, and any κ out to that sign's far end.
    is_open, far = closeness == 1, xp.where(is_girdle, MAX_CONCENTRATION, -MAX_CONCENTRATION * one)
    if rival is not None:
        is_open, far = is_open | is_as_likely(rival, found[2:4], levels[2:4], prob), found[4]
    is_open &= ~is_shared(kappa[:, None], scales)
    far = xp.where(is_open, far * _has_two_signs(family, request), found[0])
    ends = xp.stack([xp.minimum(found[0], far), xp.maximum(found[1], far)], axis=-1)
    return Uncertainty(errors * scales[:, 1], xp.where(is_open, 90, degrees), ends)


def _solve(family: Family, is_girdle: Array, logit: Array) -> tuple[Array, Array]:
    """Return the κ of the given sign whose t has this `logit`, and the mean log-likelihood."""
    t, s = jax.nn.sigmoid(logit), jax.nn.sigmoid(-logit)
    return solve(family.dim, "exact", is_girdle, t, s, family.num_parts)[:2]


ERRORS = Errors(_matrix_size, _measure, _summarise, _free_slope)
