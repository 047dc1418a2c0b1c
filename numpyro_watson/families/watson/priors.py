"""The default prior on κ, and the precision of an axis, for Bayesian real Watson models.

`kind` is the sign allowed for κ: "bipolar" for caps (κ ≥ 0), "girdle" for κ ≤ 0, or "auto" for
both. `num_places` counts the mixture's components, including any uniform background.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from numpyro_watson.distributions.concentration_prior import ConcentrationPrior
from numpyro_watson.families.components import MIN_GIRDLE_SPREAD
from numpyro_watson.families.family import Priors
from numpyro_watson.families.watson.concentration import Concentration, effective_kind, solve
from numpyro_watson.inputs.arrays import AnyArray
from numpyro_watson.inputs.checks import is_traced
from numpyro_watson.runtime.host import to_host
from numpyro_watson.runtime.programs import LITTLE, compiled
from numpyro_watson.special.kummer import axis_information, watson_moments

# One sign of κ rules out the other if its log-likelihood leads by this much, plus an allowance.
_DECISIVE_LOG_ODDS = 30.0
# A chain that started too far from its fitted axis would lose that axis. So an axis's precision is
# at least that of a cap with this κ / p.
_MIN_AXIS_KAPPA_PER_DIM = 5.0


def _default_prior(x: AnyArray | None, dim: int, num_places: int, kind: str) -> ConcentrationPrior:
    return ConcentrationPrior(dim, _kind_for(x, dim, num_places) if kind == "auto" else kind)


def _kind_for(x: AnyArray | None, dim: int, num_places: int) -> str:
    """Narrow "auto" to one sign of κ if the other is redundant, degenerate or ruled out by `x`.

    Even a sign that the data rule out has a local mode, in which NUTS can stay trapped. The
    likelihoods of the two signs are compared only if there is a single component.
    """
    if effective_kind("auto", dim if x is None else len(x), dim) == "bipolar":
        return "bipolar"
    if x is None or is_traced(x):
        return "auto"
    rows = np.asarray(x, float)
    values = np.linalg.eigvalsh(rows.T @ rows / len(x))
    if values[0] <= MIN_GIRDLE_SPREAD:
        return "bipolar"
    if num_places > 1:
        return "auto"
    t = values[[-1, 0]]
    with jax.ensure_compile_time_eval():
        kappa, fit, *_ = to_host(compiled(_fit_both_signs, LITTLE, 0)(dim, t, 1 - t))
    # Posterior odds depend on the modes' volumes as well as their heights. A volume is at least
    # about (n |κ|)^(−p/2), so the second term is twice the lead that volume could overturn.
    margin = _DECISIVE_LOG_ODDS + dim * np.log(len(x) * (1 + np.abs(kappa).max()))
    lead = len(x) * (fit[0] - fit[1])
    return "bipolar" if lead > margin else "girdle" if lead < -margin else "auto"


def _fit_both_signs(dim: int, t: Array, s: Array) -> Concentration:
    """Fit a cap and a girdle to the top and bottom eigenvalues `t` (2,), with `s` = 1 − t."""
    return solve(dim, "exact", jnp.array([False, True]), t, s)


def _axis_precision(dim: int, kappa: Array, rows: Array) -> Array:
    """Approximate each axis's posterior precision in one direction, with a floor under it."""
    moments = watson_moments(dim, kappa)
    information = rows * axis_information(dim, kappa, moments.mean, moments.complement)
    return jnp.maximum(information, 2 * _MIN_AXIS_KAPPA_PER_DIM * dim)


PRIORS = Priors(_default_prior, _axis_precision)
