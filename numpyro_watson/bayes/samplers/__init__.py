"""Samplers for the ready mixture model: NUTS, the Gibbs kernel, and the running of chains."""
