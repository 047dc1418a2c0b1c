"""Bayesian Watson models, their samplers, and summaries of draws."""
