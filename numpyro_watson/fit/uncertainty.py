"""Standard errors, intervals and cones, from the information at the maximum of the likelihood."""

import dataclasses

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from numpyro_watson.families.components import Parameters, is_at_limit
from numpyro_watson.families.family import Errors, Family
from numpyro_watson.families.information import Information, Request, Uncertainty
from numpyro_watson.families.regions import BinghamUncertainty
from numpyro_watson.fit.prediction import open_for
from numpyro_watson.fit.results import (
    LawFit,
    ManyLaws,
    MixtureFit,
    as_parameters,
    family_of,
    has_background,
)
from numpyro_watson.inputs.arrays import cast, check_probability
from numpyro_watson.inputs.checks import check_flag, spoil_unless, warn
from numpyro_watson.inputs.tables import counts_rows
from numpyro_watson.runtime.host import namespace, to_device, to_host
from numpyro_watson.tables.sources import TableLike
from numpyro_watson.tracing import for_platform, is_traced, usual_promotion

_MAX_PARAMETERS = 4096  # whose information matrix has their square
# A fit is off the maximum if a Newton step would move it by a standard error, and by more than
# this squared length in the scaled parameters, which is what a loose `tol` can leave.
_SMALL_STEP = 1e-4
_SAME_LIKELIHOOD = 1e-4  # relative; well above float32's rounding


class OtherTableError(ValueError):
    """The table's likelihood is not the one that the fit reports."""


@usual_promotion
def uncertainty(
    x: TableLike,
    fit: LawFit,
    *,
    sample_weight: ArrayLike | None = None,
    prob: float = 0.95,
    robust: bool | None = None,
    sampling_weights: bool | None = None,
) -> Uncertainty | BinghamUncertainty:
    """A standard error and an interval for each κ, and a cone for each axis, without MCMC.

    They rest on Huber's sandwich, so they hold for independent rows of any law, and cover the fit
    that an endless table of such rows would give. They allow for few rows, for the doubt about a
    weak cluster's sign, and for that about which row belongs to which component. This works under
    ``jit`` and ``vmap``.

    Args:
        x: the rows that were fitted, shape ``(n, p)``, in any form that the fits take.
        fit: the result of :func:`fit_watson`, :func:`fit_bingham` or :func:`fit_mixture`. One that
            is not at a maximum, as hard assignment or an approximate `method` can leave it, gets
            NaN.
        sample_weight: those that were fitted, shape ``(n,)``.
        prob: the chance that an interval or a cone holds the truth.
        robust: False takes the fitted law as true, and uses Fisher's information in place of the
            sandwich. True gives the sandwich, and implies `sampling_weights` unless that is given.
        sampling_weights: as for :func:`select_mixture`. By default, whole numbers count rows, and
            other weights are sampling weights, whose scale does not matter.

    Returns:
        An :class:`Uncertainty`, or for real laws that may be oval a :class:`BinghamUncertainty`,
        which adds an ellipse. A cone of 90° says nothing of the axis. The angle between complex
        axes is arccos |μᴴν|. All are NaN for an empty or degenerate component.

    >>> from numpyro_watson import Watson, fit_watson
    >>> x = Watson([0.0, 0.0, 1.0], 20.0).sample(jax.random.key(0), (400,))
    >>> error, cone = uncertainty(x, fit_watson(x))
    >>> print(f"{error:.0f} {cone:.0f}")
    1 1
    """
    prob = check_probability(prob)
    if isinstance(fit, ManyLaws) and not isinstance(fit, MixtureFit):
        raise ValueError(
            "uncertainty takes the rows as independent, so it takes no hidden Markov model"
        )
    is_robust = robust is None or check_flag("robust", robust)
    request = Request(is_robust, has_background(fit), getattr(fit, "kind", "auto"))
    parameters, family = as_parameters(fit), family_of(fit)
    errors: Errors = family.require("errors")
    source = open_for(x, parameters.loc, sample_weight, needs_rows=True)
    if sampling_weights is None and robust:
        sampling_weights = True
    is_count = counts_rows(source.weight, sampling_weights, 2)
    size, dim = parameters.loc.shape
    family.require_matrices(source, size)
    if (order := errors.matrix_size(family, size, request)) > _MAX_PARAMETERS:
        raise ValueError(
            f"fit has {size} components in {dim} dimensions, too many for their information "
            f"matrix: it would have {order} rows, and may have at most {_MAX_PARAMETERS}"
        )
    parameters = jax.tree.map(lambda leaf: cast(leaf, source.dtype), family.held(parameters))
    blocks = source.blocks()
    is_count, total = to_host((is_count, blocks.totals.weight))
    request = dataclasses.replace(request, count=(is_count / total).astype(source.dtype))
    measured = blocks.run(errors.measure, size, family, parameters, request)
    parts = parameters, measured, fit.log_likelihood, fit.degenerate
    parameters, measured, log_likelihood, is_flagged = to_host(parts)
    with np.errstate(all="ignore"):
        summary = for_platform(errors.summarise)(family, parameters, measured, prob)
        fields, result = jax.tree.flatten(summary)
        matches = _is_same_table(family, parameters, measured, log_likelihood)
        has_rows = ~(measured.rows_in_each(parameters.weights) < family.least_rows - 0.5)
        is_usable = (parameters.weights > 0) & ~family.is_degenerate(parameters.kappa)
        is_usable &= has_rows | (is_flagged == 0)
        slope = errors.free_slope(parameters, measured)
        is_maximum = _is_maximum(slope, measured, fields[0], is_usable)
        fields = [spoil_unless(matches & is_maximum & is_usable, field.T).T for field in fields]
    if not is_traced(matches):
        _report(fit, matches, is_maximum, sample_weight is not None and bool(is_count))
    kept = slice(size - request.background) if isinstance(fit, MixtureFit) else 0
    fields = [field.astype(source.dtype)[kept] for field in fields]
    return to_device(jax.tree.unflatten(result, fields))


def _is_same_table(
    family: Family, parameters: Parameters, measured: Information, log_likelihood: Array
) -> Array:
    """Sampling weights may have been rescaled, to Kish's total as `select_mixture` does."""
    mean = measured.log_likelihood - family.offset
    slack = _SAME_LIKELIHOOD * (1 + abs(mean) + abs(measured.log_likelihood))
    as_given, rescaled = (
        abs(mean - log_likelihood / total) < slack
        for total in (measured.total_weight, measured.num_rows)
    )
    return as_given | rescaled | (is_at_limit(parameters.kappa).any() & (measured.num_rows > 0))


def _is_maximum(slope: Array, measured: Information, errors: Array, is_usable: Array) -> Array:
    xp = namespace(measured)
    is_level = xp.sum(slope**2) < xp.maximum(1 / measured.num_rows, _SMALL_STEP)
    return is_level & xp.all(xp.isfinite(errors.T) | ~is_usable)


def _report(fit: LawFit, matches: Array, is_maximum: Array, weights_count: bool) -> None:
    if not matches:
        hint = ", or the fit took sampling weights and needs sampling_weights=True" * weights_count
        raise OtherTableError(f"x and sample_weight are not those that were fitted{hint}")
    if fit.degenerate or not is_maximum:
        cause = (
            "is degenerate; try fewer components"
            if is_maximum
            else "is no clear maximum of the likelihood; try soft assignment with the exact "
            "method, fewer components, or a lower rank"
        )
        warn(f"errors and cones are NaN, since the fit {cause}")
