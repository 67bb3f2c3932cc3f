"""Errors and costs of integrators and of the discrete schemes."""
