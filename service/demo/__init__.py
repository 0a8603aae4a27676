"""A simulated tablet line and polymer line, and a tour of the service on them."""
