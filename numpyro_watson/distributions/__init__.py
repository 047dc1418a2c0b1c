"""NumPyro distributions on the projective space."""

from numpyro_watson.distributions import kl
from numpyro_watson.distributions.angular_gaussian import AngularGaussian, ComplexAngularGaussian
from numpyro_watson.distributions.bingham import Bingham
from numpyro_watson.distributions.constraints import projective
from numpyro_watson.distributions.watson import ComplexWatson, ProjectiveUniform, Watson

__all__ = [
    "AngularGaussian",
    "Bingham",
    "ComplexAngularGaussian",
    "ComplexWatson",
    "ProjectiveUniform",
    "Watson",
    "kl",
    "projective",
]
