"""The ready models and their priors. Released pickles name the two models under this path."""

from numpyro_watson.bayes.models.ready import mixture_model, watson_model

__all__ = ["mixture_model", "watson_model"]
