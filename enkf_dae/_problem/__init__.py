"""The problem layer: forward model, noise, constraints and every input check."""
