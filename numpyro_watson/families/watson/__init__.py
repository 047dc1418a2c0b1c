"""The Watson families, real and complex: round caps and girdles."""
