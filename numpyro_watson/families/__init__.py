"""The families of components: what each offers, and the registry that finds one by name."""
