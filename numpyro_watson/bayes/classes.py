"""The path under which the first release pickled this class, in the state of a Gibbs chain."""

from numpyro_watson.bayes.gibbs.classes import Classes

__all__ = ["Classes"]
