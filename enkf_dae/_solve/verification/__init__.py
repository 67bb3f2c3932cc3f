"""Measure a run's error by running again."""
