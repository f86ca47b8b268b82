"""Writing movies that players and editors open, with their sound."""
