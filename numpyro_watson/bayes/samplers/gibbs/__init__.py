"""The Gibbs sampler for a Watson mixture.

Pickles from released versions look up `GibbsState` and `MixtureGibbs` under this module's path, so
both must stay importable from here.
"""

from numpyro_watson.bayes.samplers.gibbs.kernel import MixtureGibbs
from numpyro_watson.bayes.samplers.gibbs.sweep import GibbsState

__all__ = ["GibbsState", "MixtureGibbs"]
