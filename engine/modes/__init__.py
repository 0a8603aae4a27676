"""Finding a plant's operating modes, and fitting a monitor to each."""
