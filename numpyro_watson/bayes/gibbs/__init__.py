"""The Gibbs sampler for a Watson mixture. The first release pickled two classes under this path."""

from numpyro_watson.bayes.gibbs.kernel import MixtureGibbs
from numpyro_watson.bayes.gibbs.sweep import GibbsState

__all__ = ["GibbsState", "MixtureGibbs"]
