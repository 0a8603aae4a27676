"""Calling a running server and printing its answers, for the command line and the demo."""
