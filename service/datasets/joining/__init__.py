"""Laying tables side by side, matched on a key or on time."""
