"""The path under which the first release pickled this class."""

from numpyro_watson.search.progress import FitInterrupted

__all__ = ["FitInterrupted"]
