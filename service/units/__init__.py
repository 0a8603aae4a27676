"""Following each unit down the line, and the health of a model."""
