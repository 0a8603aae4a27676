"""Health and metrics, for orchestrators and monitoring systems."""
