"""Figures of solutions and studies. Each function returns its matplotlib figure."""

from ._compare import drift, score, step_sizes, work_precision
from ._convergence import convergence
from ._decay import decay
from ._index import index_diagnostics, spectrum, step_conditioning
from ._mean_field import kinetic_equation, large_ensemble_limit, moment_equations
from ._perturb import amplification, gronwall_bound, perturbation_index
from ._solution import estimate, fit, history

__all__ = [
    "amplification",
    "convergence",
    "decay",
    "drift",
    "estimate",
    "fit",
    "gronwall_bound",
    "history",
    "index_diagnostics",
    "kinetic_equation",
    "large_ensemble_limit",
    "moment_equations",
    "perturbation_index",
    "score",
    "spectrum",
    "step_conditioning",
    "step_sizes",
    "work_precision",
]
