"""Folds, the choice of components and methods, and the randomization test."""
