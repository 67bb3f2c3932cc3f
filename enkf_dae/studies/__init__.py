"""Studies of integrators, index, perturbations and the mean field. They return data and never print."""
