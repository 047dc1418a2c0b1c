"""The sampling errors of a real fitted law, from the rows' gradients at the maximum."""
