"""Linear algebra that knows nothing of plants: arrays, covariances, gaps."""
