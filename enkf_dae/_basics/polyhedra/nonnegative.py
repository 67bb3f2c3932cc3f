"""Non-negative least squares, checked. SciPy's `nnls` can be wrong where columns depend on each other."""

from contextlib import suppress

import numpy as np

from ..checks import Array
from ..rounding import ROUNDING, TINY

#: Degenerate columns can need more iterations than SciPy's three for each.
_SWEEPS = 30


def nonnegative_fit(columns: Array, aim: Array) -> Array:
    """Return the weights ≥ 0 with the least ``‖columns @ weights - aim‖``. The columns have about unit length."""
    from scipy.optimize import nnls

    if not columns.size:
        return np.zeros(columns.shape[1])
    with suppress(RuntimeError):
        weights = nnls(columns, aim, maxiter=_SWEEPS * columns.shape[1])[0]
        pulls, allowed = _pulls(columns, aim, weights)
        if (np.where(weights > 0, np.abs(pulls), pulls) <= allowed).all() and _is_independent(columns[:, weights > 0]):
            return np.asarray(weights)
    return _lawson_hanson(columns, aim)


def _pulls(columns: Array, aim: Array, weights: Array) -> tuple[Array, float]:
    """Return how fast each weight would lower the misfit, and the rounding error of that."""
    return (aim - columns @ weights) @ columns, ROUNDING * float(np.linalg.norm(aim) + weights.sum())


def _is_independent(columns: Array) -> bool:
    """Columns that repeat each other can have huge weights, whose rounding errors would excuse any fault."""
    return not columns.size or np.linalg.matrix_rank(columns, tol=ROUNDING) == columns.shape[1]


def _lawson_hanson(columns: Array, aim: Array) -> Array:
    """Their active-set method, with each least-squares problem solved afresh by a singular value decomposition."""
    weights, refused = np.zeros(columns.shape[1]), np.zeros(columns.shape[1], bool)
    for _ in range(_SWEEPS * len(weights)):
        pulls, allowed = _pulls(columns, aim, weights)
        pulls[(weights > 0) | refused] = 0.0
        if pulls[entering := np.argmax(pulls)] <= allowed:
            break
        free, trial = (weights > 0) | (np.arange(len(weights)) == entering), weights.copy()
        while True:
            best = np.zeros(len(weights))
            best[free] = np.linalg.lstsq(columns[:, free], aim, rcond=ROUNDING)[0]
            if not len(blocking := np.flatnonzero(free & (best <= 0))):
                break
            shares = trial[blocking] / (trial[blocking] - best[blocking] + TINY)
            trial += shares.min() * (best - trial)
            free[blocking[np.argmin(shares)]] = False
        if best[entering] > 0:
            weights, refused = best, np.zeros_like(refused)
        else:
            refused[entering] = True
    return weights
