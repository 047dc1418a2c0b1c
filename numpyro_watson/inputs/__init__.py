"""What a user passes becomes a checked array here, once."""
