"""Scoring one sample. What depends only on which readings are present is worked out once."""
