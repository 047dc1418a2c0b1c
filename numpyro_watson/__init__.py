"""The Watson distribution for axial data, in JAX and NumPyro."""

from numpyro_watson.distributions import ProjectiveUniform, Watson, projective
from numpyro_watson.fit.diagnostics import ConvergenceWarning
from numpyro_watson.fit.diametrical import diametrical_clustering
from numpyro_watson.fit.mixture import fit_mixture
from numpyro_watson.fit.results import DiametricalFit, MixtureFit, WatsonFit
from numpyro_watson.fit.scores import homogeneity, separation
from numpyro_watson.fit.selection import MixtureSelection, select_mixture
from numpyro_watson.fit.single import fit_watson
from numpyro_watson.special.bounds import KappaBounds, kappa_bounds
from numpyro_watson.special.inverse import inverse_kummer_ratio
from numpyro_watson.special.kummer import kummer_ratio, log_kummer, log_normalizer

__all__ = [
    "ConvergenceWarning",
    "DiametricalFit",
    "KappaBounds",
    "MixtureFit",
    "MixtureSelection",
    "ProjectiveUniform",
    "Watson",
    "WatsonFit",
    "diametrical_clustering",
    "fit_mixture",
    "fit_watson",
    "homogeneity",
    "inverse_kummer_ratio",
    "kappa_bounds",
    "kummer_ratio",
    "log_kummer",
    "log_normalizer",
    "projective",
    "select_mixture",
    "separation",
]
