"""Scoring samples and datasets, and advice."""
