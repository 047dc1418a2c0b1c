"""Gathers the public names, and those that pickles need, which the package itself offers."""

from typing import Any

from numpyro.distributions import Distribution
from numpyro.distributions.constraints import Constraint
from numpyro.distributions.transforms import Transform

from numpyro_watson.bayes.alignment import align_axes, align_components
from numpyro_watson.bayes.axis_summary import AxisSummary, summarize_axes
from numpyro_watson.bayes.evidence import PosteriorSelection, select_posterior
from numpyro_watson.bayes.guide import AutoWatson
from numpyro_watson.bayes.models import mixture_model, watson_model
from numpyro_watson.bayes.posterior import Posterior
from numpyro_watson.bayes.printing import print_summary
from numpyro_watson.bayes.samplers.gibbs.kernel import MixtureGibbs
from numpyro_watson.bayes.samplers.gibbs.sweeps import GibbsState
from numpyro_watson.bayes.samplers.sampling import sample_posterior
from numpyro_watson.distributions import (
    AngularGaussian,
    Bingham,
    ComplexAngularGaussian,
    ComplexWatson,
    ProjectiveUniform,
    Watson,
    projective,
)
from numpyro_watson.distributions.bingham_prior import BinghamPrior
from numpyro_watson.distributions.concentration_prior import ConcentrationPrior
from numpyro_watson.distributions.constraints import complex_projective
from numpyro_watson.distributions.grouped import GroupedWatson
from numpyro_watson.distributions.reparam import AxisReparam, WatsonReparam
from numpyro_watson.families.components import Parameters
from numpyro_watson.families.family import Family
from numpyro_watson.fit.diagnostics import ConvergenceWarning
from numpyro_watson.fit.diametrical import (
    diametrical_clustering,
    homogeneity,
    separation,
    silhouette,
)
from numpyro_watson.fit.hypotheses import Significance, bingham_test, equality_test, symmetry_test
from numpyro_watson.fit.matching import match_components, match_responsibilities
from numpyro_watson.fit.mixture import fit_mixture
from numpyro_watson.fit.results import BinghamFit, DiametricalFit, MixtureFit, WatsonFit
from numpyro_watson.fit.selection import MixtureSelection, select_mixture
from numpyro_watson.fit.single import fit_bingham, fit_watson
from numpyro_watson.fit.uncertainty import BinghamUncertainty, Uncertainty, uncertainty
from numpyro_watson.orientations import (
    from_angle,
    from_dip_direction,
    from_strike_dip,
    from_trend_plunge,
    terzaghi_weights,
    to_angle,
    to_dip_direction,
    to_strike_dip,
    to_trend_plunge,
)
from numpyro_watson.saving import load, save
from numpyro_watson.search.progress import FitInterrupted
from numpyro_watson.sequences.hmm import HMMFit, fit_hmm
from numpyro_watson.sequences.segments import SegmentStatistics, segment, segment_statistics
from numpyro_watson.sets.find import Sets, find_sets
from numpyro_watson.special.bingham import log_bingham_normalizer
from numpyro_watson.special.bounds import KappaBounds, kappa_bounds
from numpyro_watson.special.harmonics import watson_convolve, watson_harmonics
from numpyro_watson.special.inverse import inverse_kummer_ratio
from numpyro_watson.special.kummer import kummer_ratio, log_kummer, log_normalizer

__all__ = [
    "AngularGaussian",
    "AutoWatson",
    "AxisReparam",
    "AxisSummary",
    "Bingham",
    "BinghamFit",
    "BinghamPrior",
    "BinghamUncertainty",
    "ComplexAngularGaussian",
    "ComplexWatson",
    "ConcentrationPrior",
    "ConvergenceWarning",
    "DiametricalFit",
    "FitInterrupted",
    "GroupedWatson",
    "HMMFit",
    "KappaBounds",
    "MixtureFit",
    "MixtureGibbs",
    "MixtureSelection",
    "Posterior",
    "PosteriorSelection",
    "ProjectiveUniform",
    "SegmentStatistics",
    "Sets",
    "Significance",
    "Uncertainty",
    "Watson",
    "WatsonFit",
    "WatsonReparam",
    "align_axes",
    "align_components",
    "bingham_test",
    "diametrical_clustering",
    "equality_test",
    "find_sets",
    "fit_bingham",
    "fit_hmm",
    "fit_mixture",
    "fit_watson",
    "from_angle",
    "from_dip_direction",
    "from_strike_dip",
    "from_trend_plunge",
    "homogeneity",
    "inverse_kummer_ratio",
    "kappa_bounds",
    "kummer_ratio",
    "load",
    "log_bingham_normalizer",
    "log_kummer",
    "log_normalizer",
    "match_components",
    "match_responsibilities",
    "mixture_model",
    "print_summary",
    "projective",
    "sample_posterior",
    "save",
    "segment",
    "segment_statistics",
    "select_mixture",
    "select_posterior",
    "separation",
    "silhouette",
    "summarize_axes",
    "symmetry_test",
    "terzaghi_weights",
    "to_angle",
    "to_dip_direction",
    "to_strike_dip",
    "to_trend_plunge",
    "uncertainty",
    "watson_convolve",
    "watson_harmonics",
    "watson_model",
]


def _subclasses(base: Any) -> list[type]:
    own = [kind for kind in base.__subclasses__() if kind.__module__.startswith("numpyro_watson")]
    return own + [kind for other in base.__subclasses__() for kind in _subclasses(other)]


class _LabelsAlone:
    """A Gibbs state of formats 1 to 3 wraps its labels, with sums that no sweep needs."""

    def __new__(cls, labels: Any, *_: Any) -> Any:
        return labels


# A law, a trace or a kernel's state holds these too. Pickles name all by the package itself, so
# that the modules that define them can move.
_HELD = [k for base in (Distribution, Constraint, Transform, Family) for k in _subclasses(base)]
IN_PICKLES: dict[str, Any] = {kind.__name__: kind for kind in (*_HELD, GibbsState, Parameters)}
for _named in (*IN_PICKLES.values(), *map(globals().get, __all__)):
    _named.__module__ = "numpyro_watson"
IN_PICKLES |= {"complex_projective": complex_projective}
IN_PICKLES |= {"Classes": _LabelsAlone, "WatsonMixtureRow": IN_PICKLES["MixtureRow"]}  # old names
