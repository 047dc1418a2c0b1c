"""One run of EM: the E-step, the M-step and when to stop."""
