"""A simulated tablet line, and a tour of the service on it."""
