"""Warnings about a finished fit. Under tracing there are none, and its flags must be read."""

from typing import Any

import numpy as np

from numpyro_watson.families.components import Parameters
from numpyro_watson.families.family import Family
from numpyro_watson.families.steps import is_splinter
from numpyro_watson.fit.options import Options
from numpyro_watson.fit.results import ManyLaws, components_of, family_of
from numpyro_watson.inputs.checks import warn
from numpyro_watson.runtime.host import to_host
from numpyro_watson.tracing import is_traced

_SAME_AXIS = 0.999  # cos² between axes, an angle of under 2°
_FLAT_GIRDLE_PER_DIM = -10.0  # κ/p of rows with a twentieth of the usual variance along the axis

APPROXIMATE_AXIS = (
    "the fit is approximate, or has passed over a better girdle, since a scatter matrix has "
    'eigenvalues too close to tell apart; pass a dense x, or kind="bipolar" if girdles are allowed'
)


class ConvergenceWarning(UserWarning):
    """A fit stopped short of its optimum, or Markov chains have not mixed. It says what to change.

    >>> import jax, warnings
    >>> from numpyro_watson import fit_mixture
    >>> with warnings.catch_warnings(action="error", category=ConvergenceWarning):
    ...     fit_mixture(jax.random.key(0), [[1, 0], [3, 1], [1, 1], [1, 3], [0, 1]], 2, max_iter=1)
    Traceback (most recent call last):
    numpyro_watson.ConvergenceWarning: the fit did not converge in max_iter=1 ...
    """


def warn_unless_converged(
    fit: Any, max_iter: Any, tol: Any, category: type[Warning] = ConvergenceWarning
) -> None:
    """Warn of a fit cut short, unless a fixed number of iterations was asked for."""
    if not is_traced(fit) and not fit.converged and tol > 0 and max_iter > 0:
        cut_short = f"the fit did not converge in {max_iter=!s} iterations; raise max_iter or tol"
        warn(APPROXIMATE_AXIS if fit.num_iter < max_iter else cut_short, category)


def warn_of_mixture(fit: ManyLaws, options: Options, num_rows: int) -> None:
    """All the warnings about a fit with these `options` of `fit_mixture`."""
    if is_traced(fit):
        return
    warn_unless_converged(fit, options.max_iter, options.tol)
    _warn_of_one_hyperplane(family_of(fit), components_of(fit))
    weights = np.asarray(fit.weights)
    if not weights.any():
        warn(
            "no component is left, and the background has every row; the rows may be uniform, "
            "min_weight too high, or init's labels all −1"
        )
    # A search avoids such components, so it has found no fit without one.
    found = is_splinter(fit.loc.shape[1], weights, weights * num_rows)
    if found.any() and isinstance(options.init, str) and not fit.degenerate:
        warn(
            f"component {found.argmax()} has only {weights[found.argmax()]:.2%} of the weight, "
            "too few rows for so many columns, and may be a handful of near-duplicates; remove "
            "those, or pass fewer components or a min_weight"
        )


def _warn_of_one_hyperplane(family: Family, parts: Parameters) -> None:
    """Warn when every component has found one linear constraint on the rows, not a cluster."""
    parts = to_host(parts)
    loc, kappa = (values[parts.weights > 0] for values in family.thinnest(parts))
    is_flat = kappa < _FLAT_GIRDLE_PER_DIM * loc.shape[1]
    if len(loc) > 1 and np.all(is_flat & (abs(loc @ loc[0].conj()) ** 2 > _SAME_AXIS)):
        advice = "give the rows' coordinates within that hyperplane"
        warn(
            "every component is the same girdle: its rows lie near one hyperplane. To look past "
            "it, " + ('pass kind="bipolar"' if "kind" in family.options else advice)
        )
