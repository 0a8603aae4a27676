"""From a plant's export to a table: file -> grid of text -> header -> typed columns."""
