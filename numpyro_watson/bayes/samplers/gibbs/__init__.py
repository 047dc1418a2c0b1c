"""The Gibbs sampler for a Watson mixture."""
