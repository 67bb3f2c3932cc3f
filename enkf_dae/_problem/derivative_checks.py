"""Compare the derivatives that a user supplies with finite differences, before a run starts."""

from __future__ import annotations

from contextlib import suppress

import numpy as np

from .._basics.checks import Array
from .._basics.errors import BadValue
from .._basics.rounding import EPS
from .._space import differences
from .._space.box import fixed_unknowns
from .._space.differences import FIRST_STEP, Batched
from .._space.frame import Frame
from .model import Model
from .rows import CallableRows, Stack

#: A wrong formula shows at almost any member, and each one costs model runs.
_MEMBERS = 2
#: The relative disagreement that counts as a fault, far above the error of the differences.
_TOLERANCE = 1e-4
#: The differences' own error is taken as this many times their change under a step this many times longer.
_SAFETY, _LONGER = 10, 3


def check_derivatives(model: Model, ensemble: Array, spread: Array) -> None:
    """Raise ValueError if `forward_jac`, or a constraint's `jac` or `hess`, is wrong at the first members."""
    u = ensemble[:_MEMBERS]
    # Two fixed directions with unequal entries of both signs show a fault in any entry.
    directions = np.sin(np.outer([1.0, 2.3], np.arange(1, len(spread) + 1))) * spread
    problem = model.problem
    directions[:, fixed_unknowns(problem.bounds, len(spread))] = 0.0
    frame = Frame(np.zeros_like(spread), directions, spread, box=problem.bounds)
    if (claimed := model.jacobian_claims(u, frame)) is not None:
        _compare("forward_jac", model, claimed, u, frame)
    for group in (problem.constraints, problem.inequalities):
        for rows in Stack.of(group, frame, u[0]).blocks:
            if isinstance(rows, CallableRows):
                _check_constraint(rows, u, frame)


def _check_constraint(rows: CallableRows, u: Array, frame: Frame) -> None:
    def normals(stack: Array) -> Array:
        return np.array([rows.normals_at(members, frame).reshape(len(u), -1) for members in stack])

    if rows.constraint.jac is not None:
        _compare(f"{rows.name}'s jac", rows.at_members, rows.normals_at(u, frame), u, frame)
    if rows.constraint.hess is not None:
        hessians = rows.hessians_at(u, frame).reshape(len(u), -1, frame.rank)
        _compare(f"{rows.name}'s hess", normals, hessians, u, frame, entries=frame.rank)


def _compare(name: str, fun: Batched, claimed: Array, u: Array, frame: Frame, entries: int = 1) -> None:
    """Compare a claimed derivative (J, p, 2) of `fun` with differences, allowing for their own error."""
    # A member at the edge of the model's domain leaves no room for differences.
    with suppress(BadValue):
        fine, coarse = (differences.slopes(frame, fun, u, step) for step in (FIRST_STEP, _LONGER * FIRST_STEP))
        size = np.abs(fun(u[None])[0])[:, :, None] / frame.lengths(u)[:, None]
        noise = _SAFETY * np.abs(fine - coarse) + np.sqrt(EPS) * size
        allowed = (_TOLERANCE * np.abs(fine) + noise).max(axis=(0, 2), keepdims=True)
        for j, k, i in np.argwhere(np.abs(claimed - fine) > allowed)[:1]:
            raise ValueError(
                f"{name} disagrees with finite differences in row {k // entries} at member {j}: along a "
                f"test direction it gives {claimed[j, k, i]:.6g}, not {fine[j, k, i]:.6g}. "
                "Correct it, or leave it out to use differences."
            )
