"""Make an ensemble from a single starting guess."""

from typing import Any

import numpy as np

from .._basics import Array, checks, require_memory
from .._basics.intake import read
from .._problem.problem import Problem, axis_of_unknowns, require_problem

#: The other members lie this share of each unknown away: near enough that the search starts where it was told to.
_STEP = 1e-2


def members_for(problem: Problem, ensemble: Any) -> Any:
    """Return an ensemble as it is. For a guess, return its nearest feasible point and a neighbour along each axis."""
    require_problem(problem)
    given = read(ensemble, "ensemble")
    if given.ndim > 1 and (given.ndim > 2 or len(given.values) > 1):
        return ensemble
    guess = checks.vector(given, "The starting guess", problem.dimension, along=axis_of_unknowns(problem))
    require_memory(3.0 * len(guess) ** 2, "A member for each unknown", "Give an ensemble of fewer members.")
    centre = problem.project(guess)
    steps = _STEP * _units(problem, np.maximum(np.abs(guess), np.abs(centre)))
    if problem.bounds is not None:
        steps = np.where(centre + steps > problem.bounds.upper, -steps, steps)
    return np.vstack([centre, problem.project(centre + np.diag(steps), scale=np.abs(steps))])


def _units(problem: Problem, sizes: Array) -> Array:
    """An unknown at zero has no size, and is measured by its bounds, or else in ones."""
    width = np.inf if problem.bounds is None else problem.bounds.upper - problem.bounds.lower
    return np.minimum(np.where(sizes > 0, sizes, 1.0), np.where(width > 0, width, np.inf))
