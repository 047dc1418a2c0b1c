"""The public calls that need no MCMC, and their results: fits, selection, errors and tests."""

from numpyro_watson.runtime.moved import keep_paths

keep_paths(__name__, {"progress": "search.progress"})
