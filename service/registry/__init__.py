"""Versions, aliases and their history."""
