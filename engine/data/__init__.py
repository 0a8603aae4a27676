"""From a table to standardised rows."""
