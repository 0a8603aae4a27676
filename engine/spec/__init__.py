"""What the engineer asks for, and its checks."""
