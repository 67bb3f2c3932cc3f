"""Ensemble Kalman inversion under equality constraints."""
