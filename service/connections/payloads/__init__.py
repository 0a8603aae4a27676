"""From the bytes of a message to points, whatever has carried them."""
