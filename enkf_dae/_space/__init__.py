"""Coordinates: the ensemble's span, finite differences along its axes, and the evaluation error that limits them."""
