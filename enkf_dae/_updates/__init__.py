"""The discrete steps, and the nearest feasible point that they share."""
