"""The language of calculated tags: its functions, its parser, and how formulas use each other."""
