"""Tools for the axes in any NumPyro model: a guide, summaries, and the alignment of draws."""
