"""Whether a sample has left normal operation, and why."""
