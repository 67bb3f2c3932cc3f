"""Compare the derivatives that a user supplies with finite differences, before a run starts."""

from contextlib import suppress

import numpy as np

from .._basics import EPS, Array, BadValue
from .._constraints.declared import Nonlinear
from .._constraints.precision import imprecise_constraint
from .._constraints.rows import CallableRows, Stack
from .._problem.model.forward import Model
from .._problem.model.precision import ErrorEstimate, evaluation_error_of
from .._problem.problem import Problem
from .._space import differences
from .._space.box import fixed_unknowns
from .._space.differences import FIRST_STEP, Batched
from .._space.frame import Frame

#: A wrong formula shows at almost any member, and each one costs model runs.
_MEMBERS = 2
#: The relative disagreement that counts as a fault, far above the error of the differences.
_TOLERANCE = 1e-4
#: The differences' own error is judged by their change under a step this many times longer.
_LONGER = 3
#: An error may be this many times its estimate.
_SAFETY = 10
#: The disagreement that counts as a fault for a model of limited accuracy.
_ROUGH_TOLERANCE = 0.05
#: An integral with this many nodes is well within that.
_NODES = 6
_CURE = " Correct it, or leave it out to use differences."


def check_forward_jac(model: Model, ensemble: Array, spread: Array) -> None:
    """Raise ValueError if it is wrong at the first members."""
    u, frame = ensemble[:_MEMBERS], _test_frame(model.problem, spread)
    if (claimed := model.jacobian_claims(u, frame)) is None:
        return
    fault = _fault("forward_jac", model, claimed, u, frame)
    # An evaluation error can make a right derivative fail that test, and a wrong one pass it.
    with suppress(BadValue):
        suspect = fault or _secant_fault(model, ensemble, ErrorEstimate())
        if suspect and (error := evaluation_error_of(model, u)).rough:
            fault = _secant_fault(model, ensemble, error)
    if fault:
        raise ValueError(fault + _CURE)


def check_constraint_derivatives(problem: Problem, ensemble: Array, spread: Array) -> None:
    """Raise ValueError if a `jac` or a `hess` is wrong at the first members."""
    for group in (problem.constraints, problem.inequalities):
        if not any(isinstance(constraint, Nonlinear) for constraint in group):
            continue
        u, frame = ensemble[:_MEMBERS], _test_frame(problem, spread)
        for rows in Stack.of(group, frame, u[0]).blocks:
            if isinstance(rows, CallableRows) and (fault := _constraint_fault(rows, u, frame)):
                raise ValueError(fault + (imprecise_constraint((group,), u) or _CURE))


def _test_frame(problem: Problem, spread: Array) -> Frame:
    """Two fixed directions with unequal entries of both signs show a fault in any entry."""
    directions = np.sin(np.outer([1.0, 2.3], np.arange(1, len(spread) + 1))) * spread
    directions[:, fixed_unknowns(problem.bounds, len(spread))] = 0.0
    return Frame(np.zeros_like(spread), directions, spread, box=problem.bounds)


def _secant_fault(model: Model, ensemble: Array, error: ErrorEstimate) -> str:
    """Differences say little of a rough model. Integrate its claimed derivative from member to member instead."""
    nodes, weights = np.polynomial.legendre.leggauss(_NODES)
    for j, end in enumerate(ensemble[1 : 1 + _MEMBERS], 1):
        move = end - ensemble[0]
        claims = model.jacobian_claims(ensemble[0] + (1 + nodes[:, None]) / 2 * move, Frame(end, move[None], move))
        assert claims is not None
        claimed, change = weights @ claims[:, :, 0] / 2, np.subtract(*model(np.array([end, ensemble[0]])))
        miss, size, blur = (
            np.linalg.norm(v / model.observation_noise.std) for v in (claimed - change, change, error.outputs)
        )
        if miss > _ROUGH_TOLERANCE * size + _SAFETY * blur:
            return f"forward_jac disagrees by {miss / size:.0%} with the model's change from member 0 to member {j}."
    return ""


def _constraint_fault(rows: CallableRows, u: Array, frame: Frame) -> str:
    def normals(stack: Array) -> Array:
        return np.array([rows.normals_at(members, frame).reshape(len(u), -1) for members in stack])

    fault = ""
    if rows.constraint.jac is not None:
        fault = _fault(f"{rows.name}'s jac", rows.at_members, rows.normals_at(u, frame), u, frame)
    if rows.constraint.hess is not None and not fault:
        hessians = rows.hessians_at(u, frame).reshape(len(u), -1, frame.rank)
        fault = _fault(f"{rows.name}'s hess", normals, hessians, u, frame, entries=frame.rank)
    return fault


def _fault(name: str, fun: Batched, claimed: Array, u: Array, frame: Frame, entries: int = 1) -> str:
    """Compare a claimed derivative (J, p, 2) of `fun` with differences, allowing for their own error."""
    # A member at the edge of the model's domain leaves no room for differences.
    with suppress(BadValue):
        fine, coarse = (differences.slopes(frame, fun, u, step) for step in (FIRST_STEP, _LONGER * FIRST_STEP))
        size = np.abs(fun(u[None])[0])[:, :, None] / frame.lengths(u)[:, None]
        error = _SAFETY * np.abs(fine - coarse) + np.sqrt(EPS) * size
        allowed = (_TOLERANCE * np.abs(fine) + error).max(axis=(0, 2), keepdims=True)
        for j, k, i in np.argwhere(np.abs(claimed - fine) > allowed)[:1]:
            return (
                f"{name} disagrees with finite differences in row {k // entries} at member {j}: along a "
                f"test direction it gives {claimed[j, k, i]:.6g}, not {fine[j, k, i]:.6g}."
            )
    return ""
