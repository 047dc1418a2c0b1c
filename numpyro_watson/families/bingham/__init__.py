"""The Bingham family: components that may be oval."""
