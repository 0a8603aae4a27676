"""API keys and the rules for use without them."""
