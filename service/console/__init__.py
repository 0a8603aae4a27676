"""The web console and the API's own documentation page."""
