"""How the multipliers are determined: one set for each member, one for all, or given."""

from typing import Any

import numpy as np

from .._basics import Array, checks
from .._basics.algebra import solve_each
from .._basics.intake import Axis, read
from .._constraints.declared import Group
from .._constraints.rows import row_values

CLOSURES = ("member", "shared", "frozen")


class Closure:
    """Each member has multipliers of its own, which hold it on the constraints."""

    name = "member"
    #: Whether the initial members must be feasible, and whether the multipliers then keep each one so.
    feasible_start = holds_members = True
    #: Whether the multipliers never change, so that there is no algebraic equation.
    frozen = False
    #: The multipliers that the user gave.
    given: Array | None = None

    def gather(self, per_member: Array) -> Array:
        """Reduce (J, ...) to one entry for each set of multipliers."""
        return per_member

    def side_by_side(self, rows: Array) -> Array:
        """Join rows (J, m, k) to one matrix for each set of multipliers, whose Gram matrix is the gathered one."""
        return rows

    def multipliers(self, schur: Array, excess: Array) -> Array:
        """Return the λ that cancels the `excess` rate at which the constraints would change."""
        return solve_each(schur, excess)

    def at_start(self, equalities: Group, members: Array) -> "Closure":
        """Return the closure that gives the multipliers at t = 0."""
        return self

    def check_start(self, holds: bool) -> None:
        """Raise if the gathered constraints fail at the start, and no earlier check could have seen that."""


class Shared(Closure):
    """One multiplier serves all members, and only the mean of A(u_j) is held at zero."""

    name = "shared"
    feasible_start = holds_members = False

    def gather(self, per_member: Array) -> Array:
        return per_member.mean(axis=0, keepdims=True)

    def side_by_side(self, rows: Array) -> Array:
        return rows.transpose(1, 0, 2).reshape(1, rows.shape[1], len(rows) * rows.shape[2]) / np.sqrt(len(rows))

    def check_start(self, holds: bool) -> None:
        if not holds:
            raise ValueError(
                "With shared multipliers the mean of A(u) over ensemble must be zero. "
                "Pass problem.project(ensemble) instead."
            )


class Frozen(Closure):
    """Multipliers that never change: the `given` ones, or else those of the start. Nothing is enforced."""

    name, holds_members, frozen = "frozen", False, True

    def __init__(self, given: Array | None) -> None:
        self.given, self.feasible_start = given, given is None

    def multipliers(self, schur: Array, excess: Array) -> Array:
        assert self.given is not None
        return self.given

    def at_start(self, equalities: Group, members: Array) -> Closure:
        if self.given is None:
            return Closure()
        shape = (len(members), row_values(equalities, members[:1]).shape[1])
        if self.given.shape != shape and not (shape[1] == 1 and self.given.shape == shape[:1]):
            raise ValueError(f"multipliers must have shape {shape}, one row per member, not {self.given.shape}.")
        return Frozen(self.given.reshape(shape))


def closure_of(multipliers: Any, members: Axis | None = None) -> Closure:
    """Return the closure that `solve`'s argument stands for."""
    if not isinstance(multipliers, str):
        given = read(multipliers, "multipliers")
        return Frozen(checks.finite_array(given, "multipliers", [members, Axis()][: given.ndim] if members else ()))
    closures = (Closure(), Shared(), Frozen(None))
    return closures[CLOSURES.index(checks.choice(multipliers, "multipliers", CLOSURES))]
