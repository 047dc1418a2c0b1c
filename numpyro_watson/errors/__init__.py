"""The sampling errors of a fitted law, from the rows' gradients at the maximum."""
