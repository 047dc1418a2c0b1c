"""The families of mixture components, their common interface, and a registry of them by name."""
