"""The real and complex Watson families, whose components are caps (κ ≥ 0) or girdles (κ ≤ 0)."""
