"""A first spec for a dataset, for its engineer to correct."""
