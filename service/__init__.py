"""The Stagewise HTTP service."""
