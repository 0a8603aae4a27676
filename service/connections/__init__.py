"""The plant's own protocols: readings in, and results and alarms out."""
