"""Coordinates: the ensemble's span, its units, and finite differences along its axes."""
