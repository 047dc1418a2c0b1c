"""The angular Gaussian families, whose components may be oval, and may have a low rank."""
