"""Maximum likelihood for one Watson distribution and for mixtures, and clustering."""
