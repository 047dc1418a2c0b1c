"""Pictures of axes and of fits, in Matplotlib.

Each function draws on `ax`, or on a new figure if there is none, and returns it. A `fit` is the
result of any fit to real rows, a posterior, or a fitted estimator.
"""

try:
    import matplotlib  # noqa: F401
except ImportError as error:
    raise ImportError("the plots need Matplotlib; run: pip install matplotlib") from error

from numpyro_watson.plot.charts import heat_map, quantiles, rose, scores
from numpyro_watson.plot.net import cones, contours, stereonet

__all__ = ["cones", "contours", "heat_map", "quantiles", "rose", "scores", "stereonet"]
