"""Trajectories: from a batch's rows to columns, and judging it while it runs."""
