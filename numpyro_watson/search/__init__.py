"""Many runs of EM: their starts, their ranking and their progress."""
