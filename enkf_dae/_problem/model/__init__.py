"""Runs of the forward model."""
