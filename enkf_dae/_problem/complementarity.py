"""The multipliers of inequalities that come closest to the KKT conditions at a point."""

from __future__ import annotations

import numpy as np

from .._basics.checks import Array
from .._basics.least_distance import NNLS_SWEEPS


def fitted_pushes(gradient: Array, normals: Array, values: Array) -> Array:
    """Return the μ ≥ 0 (p,) with the least ``‖gradient + μ @ normals‖² + ‖μ * values‖²``."""
    from scipy.optimize import nnls

    if not len(values):
        return np.zeros(0)
    columns = np.hstack([normals, np.diag(values)])
    sizes = np.hypot.reduce(columns, axis=1)
    sizes[sizes == 0] = 1.0
    aim = np.append(-gradient, np.zeros(len(values)))
    return np.asarray(nnls(columns.T / sizes, aim, maxiter=NNLS_SWEEPS * len(values))[0] / sizes)
