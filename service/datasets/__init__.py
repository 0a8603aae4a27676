"""Immutable tables: read from files or JSON, joined, and stored."""
