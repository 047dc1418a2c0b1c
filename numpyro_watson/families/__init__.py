"""What EM asks of a mixture's components, and each family's answers."""
