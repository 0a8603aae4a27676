"""A line's readings in time order, with the state that follows from them; and replays."""
