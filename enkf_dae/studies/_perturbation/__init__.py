"""Perturbed runs, the perturbation index and the Gronwall bound."""
