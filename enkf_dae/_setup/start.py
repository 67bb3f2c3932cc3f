"""Check the initial ensemble against its problem."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._basics import ROUNDING, SINGLE_PRECISION, Array, checks, name_of
from .._basics.algebra import along
from .._basics.intake import Axis, Rule, read
from .._constraints.precision import imprecise_constraint
from .._constraints.rows import Stack, row_values
from .._geometry.projection import interior
from .._geometry.projection.search import Unmet
from .._problem.problem import Problem, axis_of_unknowns, has_inequalities, require_problem
from .._space.frame import Frame, typical_spread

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
    axes : (Axis, Axis)
        Those of the members and of the unknowns, to which the other arrays of a run are matched.
    """

    given: Array
    members: Array
    axes: tuple[Axis, Axis]


def checked_start(problem: Any, ensemble: Any, feasible: bool) -> Start:
    """Validate `ensemble`. With `feasible`, every member must satisfy the constraints."""
    require_problem(problem)
    given, unknowns = read(ensemble, "ensemble"), axis_of_unknowns(problem)
    u = checks.members(given, "ensemble", problem.dimension, unknowns)
    labels = given.axes[0].labels if given.axes and not given.axes[0].holds(unknowns) else None
    if len(u) < 2:
        raise ValueError("ensemble has one member, but a covariance needs at least two. Draw more samples.")
    members = _polished(problem, u) if feasible and (problem.constraints or has_inequalities(problem)) else u
    return Start(u, members, (Axis(labels, "ensemble", Rule.NUMBER), unknowns))


def allowed_move(u: Array) -> Array:
    """Return how far each unknown may be off the constraints: single precision, but not its spread."""
    size = np.abs(u).max(axis=0)
    return np.maximum(np.minimum(SINGLE_PRECISION * size, _LARGEST_MOVE * typical_spread(u)), ROUNDING * size)


def _polished(problem: Problem, u: Array) -> Array:
    try:
        polished = interior.nearest(problem.constraints, problem.inequalities, u, typical_spread(u))
    except Unmet as error:
        raise ValueError(
            f"ensemble is not feasible, and the constraints cannot be met near it: {error}. "
            "Check that they have a common solution, and pass problem.project(samples)."
            + imprecise_constraint((problem.constraints, problem.inequalities), u)
        ) from None
    size = np.abs(u).max(axis=0)
    # An unknown that the constraints fix, even at zero, may carry the rounding errors of the others.
    pinned = (polished == polished[0]).all(axis=0)
    allowed = np.where(pinned, np.maximum(SINGLE_PRECISION * size, ROUNDING * size.max()), allowed_move(u))
    excess = (np.abs(polished - u) > allowed).any(axis=1)
    if excess.any() and not _holds_to_rounding(problem, u[excess], allowed):
        j = int(np.argmax(excess))
        raise ValueError(
            f"ensemble is not feasible: member {j} has {_fault(problem, u[j], allowed)}. "
            "Pass problem.project(ensemble) instead."
            + imprecise_constraint((problem.constraints, problem.inequalities), u)
        )
    return polished


def _holds_to_rounding(problem: Problem, u: Array, allowed: Array) -> bool:
    """Tell whether members are off by rounding alone, which moves an unknown near zero by much of its own size."""
    if problem.bounds is not None and (np.abs(problem.bounds.clip(u) - u) > allowed).any():
        return False
    units = np.where(np.abs(u).max(axis=0) > 0, np.abs(u).max(axis=0), 1.0)
    for group, excess in ((problem.constraints, np.abs), (problem.inequalities, np.asarray)):
        values, normals = Stack.of(group, Frame.scaling(units), u[0]).evaluate(u / units)
        if not (excess(values) <= ROUNDING * along(np.abs(normals), np.abs(u) / units)).all():
            return False
    return True


def _fault(problem: Problem, member: Array, allowed: Array) -> str:
    inside = member if problem.bounds is None else problem.bounds.clip(member)
    for i in np.flatnonzero(np.abs(inside - member) > allowed)[:1]:
        return f"{name_of(problem.names, i)} = {member[i]:.6g}, beyond its bound {inside[i]:g}"
    off = np.abs(row_values(problem.constraints, inside[None])).max(initial=0.0)
    beyond = row_values(problem.inequalities, inside[None]).max(initial=0.0)
    return f"g(u) = {beyond:.3g} in an inequality" if beyond > off else f"|A(u)| = {off:.3g}"
