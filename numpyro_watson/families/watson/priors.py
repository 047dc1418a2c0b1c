"""The default priors of Watson components, real or complex.

`kind` is the sign allowed for κ: "bipolar" for caps (κ ≥ 0), "girdle" for κ ≤ 0, or "auto" for
both. `num_places` counts the mixture's components, including any uniform background.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array
from numpyro.distributions import Distribution

from numpyro_watson.distributions import ComplexWatson, ProjectiveUniform
from numpyro_watson.distributions.concentration_prior import ConcentrationPrior
from numpyro_watson.families.components import MIN_GIRDLE_SPREAD
from numpyro_watson.families.priors import Priors
from numpyro_watson.families.watson.concentration import Concentration, effective_kind, solve
from numpyro_watson.families.watson.coordinates import coordinates, disperse
from numpyro_watson.inputs.checks import is_traced
from numpyro_watson.linalg.centring import are_centred
from numpyro_watson.linalg.scatter import host_spectrum
from numpyro_watson.runtime.host import to_host
from numpyro_watson.runtime.programs import LITTLE, compiled

# One sign of κ rules out the other if its log-likelihood leads by this much, plus an allowance.
_DECISIVE_LOG_ODDS = 30.0


def _axis_prior(family: Any, x: Any, num_places: int, kind: str) -> Distribution:
    if family.num_parts == 1:
        return ProjectiveUniform(family.dim)
    return ComplexWatson(np.eye(1, family.columns)[0], 0.0)


def _concentration_prior(family: Any, x: Any, num_places: int, kind: str) -> Distribution:
    return ConcentrationPrior(
        family.dim, _kind_for(family, x, num_places) if kind == "auto" else kind
    )


def _kind_for(family: Any, x: Any, num_places: int) -> str:
    """Narrow "auto" to one sign of κ if the other is redundant, degenerate or ruled out by `x`.

    Even a sign that the data rule out has a local mode, in which NUTS can stay trapped. The
    likelihoods of the two signs are compared only if there is a single component. Sparse rows have
    no scatter matrix to judge by, and `sample_posterior` asks a fit.
    """
    num_rows = family.columns if x is None else x.shape[0]
    if effective_kind("auto", num_rows, family.columns) == "bipolar":
        return "bipolar"
    if x is None or is_traced(x) or scipy.sparse.issparse(x):
        return "auto"
    values = host_spectrum(x, family.num_parts)[0] / num_rows
    if values[0] <= MIN_GIRDLE_SPREAD or are_centred(x, np.ones(num_rows), family.num_parts):
        return "bipolar"
    if num_places > 1:
        return "auto"
    t = values[[-1, 0]]
    with jax.ensure_compile_time_eval():
        fit_both = compiled(_fit_both_signs, LITTLE, 0, 1)
        kappa, fit, *_ = to_host(fit_both(family.dim, family.num_parts, t, 1 - t))
    # Posterior odds depend on the modes' volumes as well as their heights. A volume is at least
    # about (n |κ|)^(−p/2), so the second term is twice the lead that volume could overturn.
    margin = _DECISIVE_LOG_ODDS + family.dim * np.log(num_rows * (1 + np.abs(kappa).max()))
    lead = num_rows * (fit[0] - fit[1])
    return "bipolar" if lead > margin else "girdle" if lead < -margin else "auto"


def _fit_both_signs(dim: int, num_parts: int, t: Array, s: Array) -> Concentration:
    """Fit a cap and a girdle to the top and bottom eigenvalues `t` (2,), with `s` = 1 − t."""
    return solve(dim, "exact", jnp.array([False, True]), t, s, num_parts)


PRIORS = Priors(
    {"loc": _axis_prior, "concentration": _concentration_prior},
    coordinates=coordinates,
    disperse=disperse,
    has_sufficient_scatter=True,
)
