"""Standard errors and confidence cones, from the information at the maximum of the likelihood."""

import warnings
from typing import NamedTuple

import jax
import numpy as np
import scipy.special
from jax import Array
from jax.typing import ArrayLike

from numpyro_watson.families.concentration import is_at_limit
from numpyro_watson.families.watson_density import Parameters
from numpyro_watson.fit.information import Information, measure
from numpyro_watson.fit.prediction import open_for
from numpyro_watson.fit.results import MixtureFit, WatsonFit, as_parameters
from numpyro_watson.inputs.arrays import cast, check_probability
from numpyro_watson.inputs.checks import is_traced, spoil_unless
from numpyro_watson.inputs.tables import check_weights_are_counts
from numpyro_watson.linalg.scatter import inverse_cholesky
from numpyro_watson.runtime.host import namespace, to_device, to_host
from numpyro_watson.special.host import by_scipy
from numpyro_watson.special.kummer import log_ring_area
from numpyro_watson.tables.sources import TableLike

_MAX_PARAMETERS = 4096  # of a mixture, whose information matrix has their square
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
    >>> x = Watson([0.0, 0.0, 1.0], 20.0).sample(jax.random.key(0), (400,))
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
    >>> x = Watson([0.0, 0.0, 1.0], 20.0).sample(jax.random.key(0), (400,))
    >>> error, cone = uncertainty(x, fit_watson(x))
    >>> print(f"{error:.0f} {cone:.0f}")
    1 1
    """
    prob = check_probability(prob)
    parameters = as_parameters(fit)
    source = open_for(x, parameters.loc, sample_weight, needs_rows=True)
    check_weights_are_counts(source.weight, 2)
    size, dim = parameters.loc.shape
    if size > 1 and size * (dim + 2) > _MAX_PARAMETERS:
        raise ValueError(
            f"fit has {size} components in {dim} dimensions, too many for their information "
            f"matrix: K (p + 2) must be at most {_MAX_PARAMETERS}"
        )
    parameters = jax.tree.map(lambda leaf: cast(leaf, source.dtype), parameters)
    measured = source.blocks().run(measure, size, parameters)
    parameters, measured, log_likelihood = to_host((parameters, measured, fit.log_likelihood))
    with jax.default_matmul_precision("highest"), np.errstate(all="ignore"):
        result, matches, is_maximum = _summarise(parameters, measured, log_likelihood, prob)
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
    shape = fit.concentration.shape
    return to_device(Uncertainty(*(leaf.astype(source.dtype).reshape(shape) for leaf in result)))


def _summarise(
    parameters: Parameters, measured: Information, log_likelihood: Array, prob: float
) -> tuple[Uncertainty, Array, Array]:
    """Also whether the table is the fit's own, and whether the fit is a maximum."""
    xp, (weights, loc, kappa) = namespace(measured), parameters
    dim, num_rows = loc.shape[1], weights * measured.num_rows
    one = xp.ones_like(kappa)
    variance, trace, square = one, (dim - 1) * one, (dim - 1) * one
    # The weights' slopes are left out, since `equal_weights` may hold them.
    slope = _tied(parameters, measured.scales, measured.slope)[:, 1:]
    if measured.matrix is not None:
        variance, trace, square = _inflation(parameters, measured.scales, measured.matrix)

    # A tight cap is a normal mean, and a thin girdle a regression. F is exact in those limits.
    spare = num_rows - xp.where(kappa > 0, one, dim - 1)
    freedom = trace**2 / square, xp.where(kappa > 0, dim - 1, one) * spare
    quantile = by_scipy(scipy.special.fdtri, *freedom, prob)
    squared_sine = xp.minimum(trace * quantile / (spare * measured.by_axis), 1)
    cone = xp.degrees(xp.arcsin(xp.sqrt(xp.where(spare > 0, squared_sine, 1))))
    error = xp.sqrt(variance / (num_rows * measured.by_kappa))

    mean = measured.score - log_ring_area(dim)
    slack = _SAME_SCORE * (1 + abs(mean) + abs(measured.score))
    matches = (abs(mean - log_likelihood / measured.num_rows) < slack) | is_at_limit(kappa).any()
    is_level = xp.sum(slope**2) < xp.maximum(1 / measured.num_rows, _SMALL_STEP)
    is_maximum = is_level & xp.all(xp.isfinite(variance))
    valid = matches & is_maximum & (num_rows > 0) & ~is_at_limit(kappa)
    return Uncertainty(spoil_unless(valid, error), spoil_unless(valid, cone)), matches, is_maximum


def _tied(parameters: Parameters, scales: Array, steps: Array) -> Array:
    """Project `steps` (..., K, p + 2) on those that keep a shared κ shared, if there is one."""
    xp, own, kappa = namespace(scales), scales[:, 1], parameters.kappa
    is_shared = xp.all((kappa == kappa[0]) | (parameters.weights == 0)) & (own[0] > 0)
    together = xp.where(own > 0, own[0] / own, 0)
    common = (steps[..., 1] @ together)[..., None] * together / (together @ together)
    return xp.where(is_shared & (np.arange(scales.shape[1]) == 1), common[..., None], steps)


def _inflation(parameters: Parameters, scales: Array, matrix: Array) -> tuple[Array, Array, Array]:
    """The scaled variance of each κ, and the trace of each axis's covariance and of its square."""
    xp, (weights, loc, _) = namespace(scales), parameters
    size, identity = len(loc), xp.eye(scales.size, dtype=loc.dtype)
    # The likelihood ignores an axis's length and the weights' total. These terms pin them down.
    shifts = xp.pad(loc, ((0, 0), (2, 0)))
    lengths = (xp.eye(size, dtype=loc.dtype)[:, :, None] * shifts).reshape(size, -1)
    total = xp.pad(xp.sqrt(weights)[:, None], ((0, 0), (0, scales.shape[1] - 1))).ravel()
    pinned = lengths.T @ lengths + xp.outer(total, total) + identity * (scales.ravel() == 0)
    free = _tied(parameters, scales, identity.reshape(-1, *scales.shape)).reshape(identity.shape)
    root = inverse_cholesky(free @ (pinned + matrix) @ free + (identity - free))
    covariance = (free @ root.T @ root).reshape(*scales.shape, *scales.shape)
    own = xp.einsum("kikj->kij", covariance)
    axis = own[:, 2:, 2:] - loc[:, :, None] * loc[:, None, :]
    return own[:, 1, 1], xp.trace(axis, axis1=1, axis2=2), xp.sum(axis**2, axis=(1, 2))
