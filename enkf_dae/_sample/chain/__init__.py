"""Metropolis chains on the constraints."""
