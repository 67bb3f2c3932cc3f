"""What the user states: model, data, noise and constraints, with their checks."""
