"""Kummer's function, its ratio, the bounds on the ratio's inverse, and the inverse."""
