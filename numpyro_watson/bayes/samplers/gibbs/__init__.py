"""The Gibbs sampler for a Watson mixture. Released pickles name two classes under this path."""

from numpyro_watson.bayes.samplers.gibbs.kernel import MixtureGibbs
from numpyro_watson.bayes.samplers.gibbs.sweep import GibbsState

__all__ = ["GibbsState", "MixtureGibbs"]
