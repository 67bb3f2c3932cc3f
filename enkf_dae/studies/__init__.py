"""Studies of integrators, index, perturbations and the mean field. They return data and never print."""

from ._compare import work_precision
from ._convergence import convergence
from ._index_diagnostics import index_diagnostics
from ._index_formulations import differentiation_index, step_conditioning
from ._mean_field_kinetic import kinetic_equation
from ._mean_field_limit import large_ensemble_limit
from ._mean_field_moments import moment_equations
from ._perturb_gronwall import gronwall_bound
from ._perturb_index import perturbation_index
from ._perturb_solve import solve_perturbed
from ._table import Report, Table

__all__ = [
    "Report",
    "Table",
    "convergence",
    "differentiation_index",
    "gronwall_bound",
    "index_diagnostics",
    "kinetic_equation",
    "large_ensemble_limit",
    "moment_equations",
    "perturbation_index",
    "solve_perturbed",
    "step_conditioning",
    "work_precision",
]
