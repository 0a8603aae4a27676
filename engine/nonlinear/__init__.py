"""Fits what a linear predictor leaves: curvature, interactions, and a spread that varies."""
