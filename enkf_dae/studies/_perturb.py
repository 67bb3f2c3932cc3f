"""Perturbation studies: one perturbed run, the measured perturbation index, and the Gronwall bound."""

from ._perturb_gronwall import gronwall_bound
from ._perturb_index import perturbation_index
from ._perturb_solve import solve_perturbed

__all__ = ["gronwall_bound", "perturbation_index", "solve_perturbed"]
