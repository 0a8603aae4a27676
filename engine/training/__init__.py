"""Fits, cross-validation, the choice of a method, and calibration."""
