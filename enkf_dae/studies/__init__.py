"""Studies of integrators, index, perturbations and the mean field. They return data and never print."""

from ._compare.convergence import convergence
from ._compare.score import score
from ._compare.work_precision import work_precision
from ._decay import decay
from ._index.diagnostics import index_diagnostics
from ._index.formulations import differentiation_index, step_conditioning
from ._index.spectrum import spectrum
from ._mean_field.kinetic import kinetic_equation
from ._mean_field.limit import large_ensemble_limit
from ._mean_field.moments import moment_equations
from ._perturbation.gronwall import gronwall_bound
from ._perturbation.index import perturbation_index
from ._perturbation.solve import solve_perturbed
from ._precise.reference import Reference, reference
from ._sensitivity.amplification import amplification
from ._sensitivity.sensitivity import Sensitivity, sensitivity
from ._shared.table import Report, Table

__all__ = [
    "Reference",
    "Report",
    "Sensitivity",
    "Table",
    "amplification",
    "convergence",
    "decay",
    "differentiation_index",
    "gronwall_bound",
    "index_diagnostics",
    "kinetic_equation",
    "large_ensemble_limit",
    "moment_equations",
    "perturbation_index",
    "reference",
    "score",
    "sensitivity",
    "solve_perturbed",
    "spectrum",
    "step_conditioning",
    "work_precision",
]
