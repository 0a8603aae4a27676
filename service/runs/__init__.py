"""What is stored of a run: its log, checkpoints of its state, and its steps."""
