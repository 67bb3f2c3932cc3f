"""Compare the derivatives that a user supplies with finite differences, before a run starts."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from .calls import BadValue
from .checks import EPS, Array
from .frame import FIRST_STEP, Batched, Frame
from .model import Model
from .rows import CallableRows, Stack

_MEMBERS = 2
_TOLERANCE = 1e-4


def check_derivatives(model: Model, ensemble: Array, spread: Array) -> None:
    """Raise ValueError if `forward_jac`, or a constraint's `jac` or `hess`, is wrong at the first members."""
    u = ensemble[:_MEMBERS]
    # Two fixed directions with unequal entries of both signs show a fault in any entry.
    directions = np.sin(np.outer([1.0, 2.3], np.arange(1, len(spread) + 1))) * spread
    frame = Frame(np.zeros_like(spread), directions, spread)
    if model.problem.forward_jac is not None:
        _compare("forward_jac", model, lambda: model.jacobians(u, frame), u, frame)
    for rows in Stack.of(model.problem.constraints, frame, u[0]).blocks:
        if isinstance(rows, CallableRows):
            _check_constraint(rows, u, frame)


def _check_constraint(rows: CallableRows, u: Array, frame: Frame) -> None:
    def normals(stack: Array) -> Array:
        return np.array([rows.normals_at(members, frame).reshape(len(u), -1) for members in stack])

    def hessians() -> Array:
        return rows.hessians_at(u, frame).reshape(len(u), -1, frame.rank)

    if rows.constraint.jac is not None:
        _compare(f"{rows.name}'s jac", rows.at_members, lambda: rows.normals_at(u, frame), u, frame)
    if rows.constraint.hess is not None:
        _compare(f"{rows.name}'s hess", normals, hessians, u, frame, entries=frame.rank)


def _compare(name: str, fun: Batched, claim: Callable[[], Array], u: Array, frame: Frame, entries: int = 1) -> None:
    """Compare a claimed derivative (J, p, 2) of `fun` with differences, allowing for their own error."""
    claimed = claim()
    # A member at the edge of the model's domain leaves no room for differences.
    with suppress(BadValue):
        fine, coarse = frame.slopes(fun, u), frame.slopes(fun, u, 3 * FIRST_STEP)
        size = np.abs(fun(u[None])[0])[:, :, None] / frame.lengths(u)[:, None]
        noise = 10 * np.abs(fine - coarse) + np.sqrt(EPS) * size
        allowed = (_TOLERANCE * np.abs(fine) + noise).max(axis=(0, 2), keepdims=True)
        for j, k, i in np.argwhere(np.abs(claimed - fine) > allowed)[:1]:
            raise ValueError(
                f"{name} disagrees with finite differences in row {k // entries} at member {j}: along a "
                f"test direction it gives {claimed[j, k, i]:.6g}, not {fine[j, k, i]:.6g}. "
                "Correct it, or leave it out to use differences."
            )
