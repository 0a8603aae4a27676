"""What all routes share: the gate, the route classes, errors as problems, the OpenAPI spec."""
