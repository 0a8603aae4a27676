"""Following a plant: one pure step, from a state and a reading to a state and its results."""
