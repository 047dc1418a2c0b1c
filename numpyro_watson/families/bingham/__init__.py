"""The Bingham family, whose components may be oval rather than symmetric about one axis."""
