"""The default priors of Watson components, real or complex.

`kind` is the sign allowed for κ: "bipolar" for caps (κ ≥ 0), "girdle" for κ ≤ 0, or "auto" for
both. `is_alone` says that the model has one component, no background, and no rival in its evidence.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array
from numpyro.distributions import Distribution, biject_to

from numpyro_watson.distributions import ComplexWatson, ProjectiveUniform, projective
from numpyro_watson.distributions.concentration_prior import ConcentrationPrior
from numpyro_watson.distributions.draws import as_normal, uniforms
from numpyro_watson.distributions.reparam import Chart
from numpyro_watson.families.components import MIN_GIRDLE_SPREAD, Parameters
from numpyro_watson.families.family import Priors, SitePriors, Sites
from numpyro_watson.families.watson.concentration import Concentration, effective_kind, solve
from numpyro_watson.geometry import as_complex, as_real, renormalize
from numpyro_watson.linalg.scatter import host_spectrum
from numpyro_watson.linalg.subspace import are_centred
from numpyro_watson.runtime.host import to_host
from numpyro_watson.runtime.programs import LITTLE, compiled
from numpyro_watson.special.kummer import axis_information, watson_moments
from numpyro_watson.tracing import is_traced

# At p = 3 the default transform is the better at a deviation of 10°, and the chart at 2°.
_MIN_PRECISION_PER_DIM = 50.0
# A chain that started too far from its fitted axis would lose that axis. So an axis's precision is
# at least that of a cap with this κ / p.
_MIN_AXIS_KAPPA_PER_DIM = 5.0
_MAX_START = 1e6  # a collapsed component's κ says nothing about where the posterior lies


class AxisCoordinates(NamedTuple):
    """A transform from (K, p) numbers: `AxisReparam`'s chart for a tight axis, or else the default.

    A chart needs p − 1 of them. The last is then a standard normal that moves nothing, so that one
    compiled program serves either choice.
    """

    chart: Chart
    is_tight: Array

    def __call__(self, z: Array) -> Array:
        return jnp.where(self.is_tight[:, None], self.chart(z[:, :-1]), biject_to(projective)(z))

    def inv(self, loc: Array) -> Array:
        charted = jnp.pad(self.chart.inv(loc), ((0, 0), (0, 1)))
        return jnp.where(self.is_tight[:, None], charted, biject_to(projective).inv(loc))

    def log_abs_det_jacobian(self, z: Array, loc: Array) -> Array:
        charted = self.chart.log_abs_det_jacobian(z[:, :-1], loc) - z[:, -1] ** 2 / 2
        return jnp.where(self.is_tight, charted, biject_to(projective).log_abs_det_jacobian(z, loc))


class ComplexAxisCoordinates(NamedTuple):
    """`AxisCoordinates` for an axis's real and imaginary parts, with a tight axis's phase held.

    The posterior is flat in the phase, so a tight axis would wander round a thin ring. The phase
    relative to the chart's centre is therefore given a von Mises law, as narrow as the ring is
    thin. That factor integrates to a constant, and so leaves the axis's posterior as it is.
    """

    parts: AxisCoordinates
    precision: Array

    def __call__(self, z: Array) -> Array:
        return as_complex(self.parts(z))

    def inv(self, loc: Array) -> Array:
        return self.parts.inv(as_real(loc))

    def log_abs_det_jacobian(self, z: Array, loc: Array) -> Array:
        phase = jnp.angle(jnp.sum(as_complex(self.parts.chart.loc).conj() * loc, axis=-1))
        holding = jnp.where(self.parts.is_tight, 2 * self.precision * jnp.sin(phase / 2) ** 2, 0)
        return self.parts.log_abs_det_jacobian(z, as_real(loc)) - holding


def coordinates(
    family: Any, priors: SitePriors, start: Parameters, rows: Array, is_settled: Array
) -> dict[str, Any]:
    """A chart serves only if every component keeps its rows, since an empty one's axis roams."""
    precision = _axis_precision(family, start.kappa, rows)
    is_tight = is_settled & (precision > _MIN_PRECISION_PER_DIM * family.dim)
    axes = AxisCoordinates(Chart(family.held(start).loc, jnp.sqrt(rows / precision)), is_tight)
    return {
        "loc": axes if family.num_parts == 1 else ComplexAxisCoordinates(axes, precision),
        "concentration": biject_to(priors["concentration"].support),
    }


def disperse(key: Array, family: Any, priors: SitePriors, fit: Parameters, rows: Array) -> Sites:
    """Move each axis and log |κ| by normal noise, which serves here and is quick to compile."""
    (prior_key,), (levels,) = uniforms(key, rows.dtype, (len(rows), family.dim + 1))
    normal, kappa = as_normal(levels), jnp.clip(fit.kappa, -_MAX_START, _MAX_START)
    deviation = _axis_precision(family, kappa, rows)[:, None] ** -0.5
    loc = renormalize(family.held(fit).loc + deviation * normal[:, 1:])
    kappa *= jnp.exp(normal[:, 0] / jnp.sqrt(rows + 4))
    return {
        "loc": family.as_given(loc),
        "concentration": _within(prior_key, priors["concentration"].expand(kappa.shape), kappa),
    }


def _axis_precision(family: Any, kappa: Array, rows: Array) -> Array:
    """Approximate each axis's posterior precision in one direction, with a floor under it."""
    dim, moments = family.dim, watson_moments(family.dim, kappa, family.num_parts)
    information = axis_information(dim, kappa, moments.mean, moments.complement, family.num_parts)
    return jnp.maximum(rows * information, 2 * _MIN_AXIS_KAPPA_PER_DIM * dim)


def _within(key: Array, prior: Distribution, kappa: Array) -> Array:
    """Return κ, or a possible value where κ is zero or the prior rules it out."""
    try:
        fallback = prior.sample(key)
    except NotImplementedError:  # as for an improper prior
        fallback = biject_to(prior.support)(jnp.ones(prior.batch_shape))
    is_possible = prior.support(kappa) & jnp.isfinite(prior.log_prob(kappa)) & (kappa != 0)
    return jnp.where(is_possible, kappa, fallback.astype(kappa.dtype))


# One sign of κ rules out the other if its log-likelihood leads by this much, plus an allowance.
_DECISIVE_LOG_ODDS = 30.0


def _axis_prior(family: Any, *_: Any) -> Distribution:
    if family.num_parts == 1:
        return ProjectiveUniform(family.dim)
    return ComplexWatson(np.eye(1, family.columns)[0], 0.0)


def _concentration_prior(family: Any, source: Any, is_alone: bool, kind: str) -> Distribution:
    kind = _kind_for(family, source, is_alone) if kind == "auto" else kind
    return ConcentrationPrior(family.dim, kind)


def _kind_for(family: Any, source: Any, is_alone: bool) -> str:
    """Narrow "auto" to one sign of κ if the other is redundant, degenerate or ruled out.

    Even a sign that the data rule out has a local mode, in which NUTS can stay trapped. The
    likelihoods of the two signs are compared only if there is a single component. Sparse rows have
    no scatter matrix to judge by, and `sample_posterior` asks a fit.
    """
    num_rows = family.columns if source is None else source.shape[0]
    if effective_kind("auto", num_rows, family.columns) == "bipolar":
        return "bipolar"
    if source is None or is_traced(source.x) or scipy.sparse.issparse(source.x):
        return "auto"
    weight = np.ones(num_rows) if source.weight is None else np.asarray(source.weight, float)
    count = weight.sum()
    values = host_spectrum(source.x, family.num_parts, source.weight)[0] / count
    if values[0] <= MIN_GIRDLE_SPREAD or are_centred(source.x, weight, family.num_parts):
        return "bipolar"
    if not is_alone:
        return "auto"
    t = values[[-1, 0]]
    with jax.ensure_compile_time_eval():
        fit_both = compiled(_fit_both_signs, LITTLE, 0, 1)
        kappa, fit, *_ = to_host(fit_both(family.dim, family.num_parts, t, 1 - t))
    # Posterior odds depend on the modes' volumes as well as their heights. A volume is at least
    # about (n |κ|)^(−p/2), so the second term is twice the lead that volume could overturn.
    margin = _DECISIVE_LOG_ODDS + family.dim * np.log(count * (1 + np.abs(kappa).max()))
    lead = count * (fit[0] - fit[1])
    return "bipolar" if lead > margin else "girdle" if lead < -margin else "auto"


def _fit_both_signs(dim: int, num_parts: int, t: Array, s: Array) -> Concentration:
    """Fit a cap and a girdle to the top and bottom eigenvalues `t` (2,), with `s` = 1 − t."""
    return solve(dim, "exact", jnp.array([False, True]), t, s, num_parts)


PRIORS = Priors(
    {"loc": _axis_prior, "concentration": _concentration_prior},
    coordinates=coordinates,
    disperse=disperse,
    has_sufficient_scatter=True,
    moments=lambda family, kappa: watson_moments(family.dim, kappa, family.num_parts),
)
