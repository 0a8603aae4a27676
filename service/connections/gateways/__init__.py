"""Routes that speak as outside programs expect, so that they can call us."""
