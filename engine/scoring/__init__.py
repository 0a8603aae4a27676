"""Samples or a table in, answers out; and advice."""
