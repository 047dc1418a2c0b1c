"""Bayesian Watson models, their samplers, and summaries of draws."""

from numpyro_watson.runtime.moved import keep_paths

keep_paths(
    __name__,
    {
        "alignment": "bayes.tools.alignment",
        "axis_summary": "bayes.tools.axis_summary",
        "background": "bayes.models.background",
        "classes": "bayes.samplers.gibbs.sweep",
        "gibbs": "bayes.samplers.gibbs",
        "gibbs.classes": "bayes.samplers.gibbs.sweep",
        "gibbs.kernel": "bayes.samplers.gibbs.kernel",
        "gibbs.sweep": "bayes.samplers.gibbs.sweep",
        "guide": "bayes.tools.guide",
        "likelihoods": "bayes.models.likelihoods",
        "printing": "bayes.tools.printing",
        "priors": "distributions.concentration_prior",
        "sampling": "bayes.samplers.sampling",
    },
)
