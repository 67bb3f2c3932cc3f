"""Derivatives of the flow's solution."""
