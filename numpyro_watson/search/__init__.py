"""The search for a good optimum: it starts many runs of EM, ranks them and reports progress."""
