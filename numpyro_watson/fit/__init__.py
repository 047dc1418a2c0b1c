"""The public calls that need no MCMC, and their results: fits, selection, errors and tests."""
