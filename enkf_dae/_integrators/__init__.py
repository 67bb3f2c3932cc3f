"""The integrator layer: one file for each method, behind the protocol in `protocol`."""
