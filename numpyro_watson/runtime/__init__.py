"""How work is handed to XLA, so that a new process compiles little, and compiles it once."""
