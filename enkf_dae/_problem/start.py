"""Check the initial ensemble against its problem."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._basics import checks
from .._basics.checks import Array
from .._basics.rounding import ROUNDING, SINGLE_PRECISION
from .._space.frame import typical_spread
from . import projection
from .problem import Problem, require_problem

#: A start is corrected in silence by at most this share of its spread, which leaves its covariance as it was.
_LARGEST_MOVE = 1e-3


@dataclass(frozen=True)
class Start:
    """An initial ensemble.

    Attributes
    ----------
    given : (J, d) array
        What the user passed.
    members : (J, d) array
        The same, moved onto the constraints if it was off by a rounding error.
    """

    given: Array
    members: Array


def checked_start(problem: Any, ensemble: Any, feasible: bool) -> Start:
    """Validate `ensemble`. With `feasible`, every member must satisfy the constraints."""
    require_problem(problem)
    u = checks.members(ensemble, "ensemble", problem.dimension)
    if len(u) < 2:
        raise ValueError("ensemble has one member, but a covariance needs at least two. Draw more samples.")
    return Start(u, _polished(problem, u) if feasible and problem.constraints else u)


def allowed_move(u: Array) -> Array:
    """Return how far each unknown may be off the constraints: single precision, but not its spread."""
    size = np.abs(u).max(axis=0)
    return np.maximum(np.minimum(SINGLE_PRECISION * size, _LARGEST_MOVE * typical_spread(u)), ROUNDING * size)


def _polished(problem: Problem, u: Array) -> Array:
    try:
        polished = projection.project(problem.constraints, u, typical_spread(u), retries=0)
    except projection.Unmet as error:
        raise ValueError(
            f"ensemble is not feasible, and the constraints cannot be met near it: {error}. "
            "Check that they have a common solution, and pass problem.project(samples)."
        ) from None
    size = np.abs(u).max(axis=0)
    # An unknown that the constraints fix, even at zero, may carry the rounding errors of the others.
    pinned = (polished == polished[0]).all(axis=0)
    allowed = np.where(pinned, np.maximum(SINGLE_PRECISION * size, ROUNDING * size.max()), allowed_move(u))
    excess = (np.abs(polished - u) > allowed).any(axis=1)
    if excess.any():
        j = int(np.argmax(excess))
        raise ValueError(
            f"ensemble is not feasible: member {j} has |A(u)| = {np.abs(problem.constraint_values(u[j])).max():.3g}. "
            "Pass problem.project(ensemble) instead."
        )
    return polished
