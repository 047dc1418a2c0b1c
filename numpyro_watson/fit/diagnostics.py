"""Warnings about a finished fit. Under tracing there are none, and its flags must be read."""

import warnings
from typing import Any

import numpy as np

from numpyro_watson.checks import is_traced

_SAME_AXIS = 0.999  # cos² between axes, an angle of under 2°
_THIN_GIRDLE_PER_DIM = -100.0  # κ/p of rows that are centred to within rounding


class ConvergenceWarning(UserWarning):
    """A fit stopped at ``max_iter`` before it met ``tol``."""


def warn_unless_converged(converged: Any, max_iter: Any, tol: Any) -> None:
    """Warn of a fit cut short, unless a fixed number of iterations was asked for."""
    if not is_traced(converged) and not converged and tol > 0 and max_iter > 0:
        warnings.warn(
            f"the fit did not converge in max_iter={max_iter} iterations; raise max_iter or tol, "
            "or pass the result as init to go on",
            ConvergenceWarning,
            stacklevel=3,
        )


def warn_of_centred_rows(loc: Any, kappa: Any, kind: str, weights: Any = 1.0) -> None:
    """Warn when the fit has found nothing but a linear constraint on the rows."""
    if is_traced(loc, kappa):
        return
    active = np.atleast_1d(weights) > 0
    loc, kappa = np.atleast_2d(loc)[active], np.atleast_1d(kappa)[active]
    if not kappa.size or not np.all(kappa < 0):
        return
    dim = loc.shape[1]
    if len(loc) > 1:
        suspect = bool(np.all((loc @ loc[0]) ** 2 > _SAME_AXIS))
    else:
        # One girdle is an ordinary result, unless it is thin and its rows sum to zero.
        sums_to_zero = loc.sum() ** 2 > _SAME_AXIS * dim
        suspect = kind == "auto" and sums_to_zero and kappa[0] < _THIN_GIRDLE_PER_DIM * dim
    if suspect:
        warnings.warn(
            "every component is the same girdle: the rows lie near one hyperplane, as centred "
            'rows saved to a few decimals do. To look past it, pass kind="bipolar"',
            stacklevel=3,
        )
