"""The integrators that come with Assimulo."""
