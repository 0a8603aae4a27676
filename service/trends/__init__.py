"""Long histories, thinned for drawing: of a dataset, of its scores, and of a stream."""
