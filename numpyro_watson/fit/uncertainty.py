"""Standard errors and confidence cones, from the information at the maximum of the likelihood.

A mixture's parameters are held as (K, p + 2): each component's log-weight, its κ, and a shift of
its axis. They are scaled so that their information would be the identity if labels were known.
"""

import warnings
from typing import NamedTuple

import jax
import jax.numpy as jnp
import scipy.special
from jax import Array, lax
from jax.scipy.linalg import block_diag
from jax.scipy.special import logsumexp
from jax.typing import ArrayLike

from numpyro_watson.em.e_step import log_joint_density
from numpyro_watson.em.model import Components, Model
from numpyro_watson.families.concentration import is_capped
from numpyro_watson.fit.prediction import open_for
from numpyro_watson.fit.results import MixtureFit, WatsonFit, as_components
from numpyro_watson.geometry import normalize
from numpyro_watson.inputs.arrays import check_probability
from numpyro_watson.inputs.checks import is_traced, spoil_unless
from numpyro_watson.inputs.tables import check_weights_are_counts
from numpyro_watson.linalg.scatter import inverse_cholesky
from numpyro_watson.special.host import by_scipy
from numpyro_watson.special.kummer import axis_information, log_ring_area, watson_shape
from numpyro_watson.special.moments import moments
from numpyro_watson.special.watson_rule import watson_rule
from numpyro_watson.tables.blocks import Block
from numpyro_watson.tables.shards import on_this_host
from numpyro_watson.tables.sources import AnyBlocks, TableLike

_MAX_PARAMETERS = 4096  # of a mixture, whose information matrix has their square
_COLUMNS_AT_ONCE = 32
# A fit is off the maximum if a Newton step would move it by a standard error, and by more than
# this squared length in the scaled parameters, which is what a loose `tol` can leave.
_SMALL_STEP = 1e-4
_SAME_SCORE = 1e-4  # relative; well above float32's rounding


class OtherTableError(ValueError):
    """The table's likelihood is not the one that the fit reports."""


class Uncertainty(NamedTuple):
    """The standard error of κ, and the half-angle of the confidence cone about the axis.

    Each is a scalar for :func:`fit_watson`'s result, and has shape ``(K,)`` for a mixture.

    >>> from numpyro_watson import Watson, fit_watson
    >>> x = Watson(jnp.array([0.0, 0.0, 1.0]), 20.0).sample(jax.random.key(0), (400,))
    >>> print(f"{uncertainty(x, fit_watson(x), prob=0.99).cone_degrees:.0f}")
    1
    """

    concentration_error: Array
    cone_degrees: Array


def uncertainty(
    x: TableLike,
    fit: WatsonFit | MixtureFit,
    *,
    sample_weight: ArrayLike | None = None,
    prob: float = 0.95,
) -> Uncertainty:
    """The standard error of each κ and a confidence cone for each axis, without MCMC.

    These are large-sample results, which take the Watson law as true. A mixture's allow for the
    doubt about which row belongs to which component. This works under ``jit`` and ``vmap``.

    Args:
        x: the rows that were fitted, shape ``(n, p)``, in any form that the fits take.
        fit: the result of :func:`fit_watson`, or of :func:`fit_mixture`. One that is not at a
            maximum, as hard assignment or an approximate `method` can leave it, gets NaN.
        sample_weight: those that were fitted, shape ``(n,)``. A weight counts as that many rows, so
            weights that correct a sampling bias give errors that are too small.
        prob: the chance that a cone holds the true axis.

    Returns:
        ``concentration_error`` and ``cone_degrees``, each of the shape of ``fit.concentration``.
        A cone of 90° says nothing of the axis. Both are NaN for an empty or degenerate component.

    >>> from numpyro_watson import Watson, fit_watson
    >>> x = Watson(jnp.array([0.0, 0.0, 1.0]), 20.0).sample(jax.random.key(0), (400,))
    >>> error, cone = uncertainty(x, fit_watson(x))
    >>> print(f"{error:.0f} {cone:.0f}")
    1 1
    """
    prob = check_probability(prob)
    components = as_components(fit)
    source = open_for(x, components.loc, sample_weight, needs_rows=True)
    check_weights_are_counts(sample_weight, 2)
    size, dim = components.loc.shape
    if size > 1 and size * (dim + 2) > _MAX_PARAMETERS:
        raise ValueError(
            f"fit has {size} components in {dim} dimensions, too many for their information "
            f"matrix: K (p + 2) must be at most {_MAX_PARAMETERS}"
        )
    components = Components(*(leaf.astype(source.dtype) for leaf in components))
    measured = on_this_host(source.blocks().run(_measure, components))
    result, matches, is_maximum = _summarise(components, measured, fit.log_likelihood, prob)
    if not is_traced(matches):
        if not matches:
            raise OtherTableError("x and sample_weight are not those that were fitted")
        if fit.degenerate or not is_maximum:
            cause = (
                "is degenerate; try fewer components"
                if is_maximum
                else "is no clear maximum of the likelihood; try soft assignment with the exact "
                "method, or fewer components"
            )
            warnings.warn(f"errors and cones are NaN, since the fit {cause}", stacklevel=2)
    return Uncertainty(*(leaf.reshape(fit.concentration.shape) for leaf in result))


class _Measured(NamedTuple):
    score: Array  # the mean log-likelihood plus log_ring_area
    num_rows: Array  # NaN if traced input was bad
    slope: Array  # the score's gradient
    curvature: Array | None  # the score's Hessian; None for one component, which needs none


def _fisher_information(components: Components) -> tuple[Array, Array]:
    """Of one labelled row, about κ and about each direction in which the axis can turn."""
    dim, kappa = components.loc.shape[1], components.kappa
    _, _, g, complement, (variance,) = moments(watson_rule, 2, *watson_shape(dim, kappa), kappa)
    return variance, axis_information(dim, kappa, g, complement)


def _scales(components: Components) -> Array:
    """Each parameter's unit (K, p + 2), or zero where it is held fixed."""
    weights, loc, kappa = components
    by_kappa, by_axis = (~is_capped(kappa) * part for part in _fisher_information(components))
    parts = jnp.ones_like(kappa), by_kappa, by_axis[:, None] * jnp.ones_like(loc)
    information = weights[:, None] * jnp.column_stack(parts)
    return jnp.where(information > 0, lax.rsqrt(information), 0)


def _measure(blocks: AnyBlocks, components: Components) -> _Measured:
    score, *derivatives = blocks.sum(_block_terms, components, _scales(components))
    return _Measured(score, spoil_unless(blocks.totals.valid, blocks.totals.weight), *derivatives)


def _block_terms(block: Block, components: Components, scales: Array) -> tuple:
    weights, loc, kappa = components

    def score(step: Array) -> Array:
        shift = step.reshape(scales.shape) * scales
        moved = Components(weights, normalize(loc + shift[:, 2:]), kappa + shift[:, 1])
        logits = log_joint_density(Model(loc.shape[1]), moved)(block.rows) + shift[:, :1]
        log_total = jnp.log(weights @ jnp.exp(shift[:, 0]))
        return block.weight @ (logsumexp(logits, axis=0) - log_total)

    zero = jnp.zeros(scales.size, loc.dtype)
    if len(loc) == 1:
        return *jax.value_and_grad(score)(zero), None
    values, turn = jax.linearize(jax.value_and_grad(score), zero)
    steps = jnp.eye(len(zero), dtype=loc.dtype)
    return *values, lax.map(lambda step: turn(step)[1], steps, batch_size=_COLUMNS_AT_ONCE)


def _tied(components: Components, steps: Array) -> Array:
    """Project `steps` (..., K (p + 2)) on those that keep a shared κ shared, if there is one."""
    scales = _scales(components)
    own, kappa = scales[:, 1], components.kappa
    is_shared = jnp.all((kappa == kappa[0]) | (components.weights == 0)) & (own[0] > 0)
    together = jnp.where(own > 0, own[0] / own, 0)
    by_kappa = steps[..., 1 :: scales.shape[1]]
    common = (by_kappa @ together)[..., None] * together / (together @ together)
    return steps.at[..., 1 :: scales.shape[1]].set(jnp.where(is_shared, common, by_kappa))


def _inflation(components: Components, curvature: Array) -> tuple[Array, Array, Array]:
    """The scaled variance of each κ, and the trace of each axis's covariance and of its square."""
    weights, loc, _ = components
    scales = _scales(components)
    # The likelihood ignores an axis's length and the weights' total. These terms pin them down.
    lengths = block_diag(*jnp.pad(loc, ((0, 0), (2, 0))))
    total = jnp.zeros_like(scales).at[:, 0].set(jnp.sqrt(weights)).ravel()
    pinned = lengths.T @ lengths + jnp.outer(total, total) + jnp.diag(scales.ravel() == 0)
    identity = jnp.eye(scales.size, dtype=loc.dtype)
    free = _tied(components, identity)
    information = free @ (pinned - curvature) @ free + (identity - free)
    root = inverse_cholesky(information)
    covariance = free @ root.T @ root
    own = jnp.einsum("kikj->kij", covariance.reshape(*scales.shape, *scales.shape))
    axis = own[:, 2:, 2:] - loc[:, :, None] * loc[:, None, :]
    return own[:, 1, 1], jnp.trace(axis, axis1=1, axis2=2), jnp.sum(axis**2, axis=(1, 2))


@jax.jit
def _summarise(
    components: Components, measured: _Measured, log_likelihood: Array, prob: float
) -> tuple[Uncertainty, Array, Array]:
    """Also whether the table is the fit's own, and whether the fit is a maximum."""
    weights, loc, kappa = components
    dim, num_rows = loc.shape[1], weights * measured.num_rows
    one = jnp.ones_like(kappa)
    variance, trace, square = one, (dim - 1) * one, (dim - 1) * one
    with jax.default_matmul_precision("highest"):
        # The weights' slopes are left out, since `equal_weights` may hold them.
        slope = _tied(components, measured.slope).reshape(len(loc), -1)[:, 1:]
        if measured.curvature is not None:
            variance, trace, square = _inflation(components, measured.curvature)
    by_kappa, by_axis = _fisher_information(components)

    # A tight cap is a normal mean, and a thin girdle a regression. F is exact in those limits.
    spare = num_rows - jnp.where(kappa > 0, 1, dim - 1)
    freedom = trace**2 / square, jnp.where(kappa > 0, dim - 1, 1) * spare
    squared_sine = trace * by_scipy(scipy.special.fdtri, *freedom, prob) / (spare * by_axis)
    cone = jnp.degrees(jnp.arcsin(jnp.sqrt(jnp.where(spare > 0, jnp.minimum(squared_sine, 1), 1))))
    error = jnp.sqrt(variance / (num_rows * by_kappa))

    mean = measured.score - log_ring_area(dim)
    slack = _SAME_SCORE * (1 + jnp.abs(mean) + jnp.abs(measured.score))
    matches = (jnp.abs(mean - log_likelihood / measured.num_rows) < slack) | components.degenerate
    is_level = jnp.sum(slope**2) < jnp.maximum(1 / measured.num_rows, _SMALL_STEP)
    is_maximum = is_level & jnp.all(jnp.isfinite(variance))
    valid = matches & is_maximum & (num_rows > 0) & ~is_capped(kappa)
    return Uncertainty(spoil_unless(valid, error), spoil_unless(valid, cone)), matches, is_maximum
