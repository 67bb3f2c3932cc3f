"""Figures of solutions and studies. Each function returns its matplotlib figure."""

from ._compare import drift, score, step_sizes, work_precision
from ._convergence import convergence
from ._data import fit
from ._decay import decay
from ._estimate import estimate
from ._history import history
from ._index import index_diagnostics, spectrum, step_conditioning
from ._mean_field import kinetic_equation, large_ensemble_limit, moment_equations
from ._perturb import amplification, gronwall_bound, perturbation_index
from ._samples import corner, field

__all__ = [
    "amplification",
    "convergence",
    "corner",
    "decay",
    "drift",
    "estimate",
    "field",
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
