"""Rows in order: hidden Markov models, and segments with their statistics."""
