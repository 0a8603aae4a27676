"""Measurements beside other programs, in one run. See docs/speed.md and docs/accuracy.md."""
