"""A problem's inequalities and bounds as one list of rows ``g(x) ≤ 0`` in a frame."""

from typing import NamedTuple

import numpy as np

from .._basics import Array, name_of, require_memory
from .._basics.polyhedra.nearest_point import Flat
from .._space.frame import Frame
from .declared import Group
from .rows import LinearRows, Stack


class InequalityMultipliers(NamedTuple):
    """Multipliers as they are reported: of the user's rows (J, p); and of the bounds (J, d), or (J, 0) without."""

    rows: Array
    bounds: Array


class Inequalities:
    """The curved rows come first, then the flat ones: linear inequalities, lower bounds and upper bounds.

    An unknown that is fixed has no row.

    Attributes
    ----------
    declared, curved : Stack
        The user's rows in their own order, and those among them that are not linear.
    flat : Flat
    count : int
    """

    def __init__(self, group: Group, frame: Frame, member: Array, rounding: list[Array] | None = None) -> None:
        self.declared = Stack.of(group, frame, member, rounding or ())
        self.curved = Stack([block for block in self.declared.blocks if not isinstance(block, LinearRows)])
        #: The place among the declared rows of each of the first rows.
        self.order = np.argsort(self.declared.linear, kind="stable")
        self._names = group.names
        self._size = 0 if group.box is None else len(member)
        limits = np.zeros((2, 0)) if group.box is None else np.array(group.box.sized(self._size))
        sides, self.unknowns = np.nonzero(np.isfinite(limits) & (limits[0] < limits[1]))
        #: For each bound: -1 for a lower one and 1 for an upper one, and its value.
        self.signs, self.limits = 2.0 * sides - 1, limits[sides, self.unknowns]
        self.count = self.declared.count + len(sides)
        self.flat = self._flat(frame)

    def values(self, x: Array) -> Array:
        return np.hstack([self.curved.values(x), x @ self.flat.normals.T + self.flat.offsets])

    def reported(self, multipliers: Array, rows: np.ndarray) -> InequalityMultipliers:
        """Return the multipliers (J, k) of some rows, with zero for the others."""
        found = InequalityMultipliers(
            np.zeros((len(multipliers), self.declared.count)), np.zeros((len(multipliers), self._size))
        )
        declared, bounds = rows < self.declared.count, rows - self.declared.count
        found.rows[:, self.order[rows[declared]]] = multipliers[:, declared]
        for sign in (-1.0, 1.0):
            side = np.flatnonzero(~declared)[self.signs[bounds[~declared]] == sign]
            found.bounds[:, self.unknowns[bounds[side]]] += sign * multipliers[:, side]
        return found

    def multipliers(self, nu: InequalityMultipliers) -> Array:
        """Return reported multipliers as those of all the rows."""
        return np.hstack([nu.rows[:, self.order], np.maximum(nu.bounds[:, self.unknowns] * self.signs, 0.0)])

    def describe(self, row: int) -> str:
        """Name a row for a message."""
        if row < self.declared.count:
            return self.declared.describe(self.order[row])
        row -= self.declared.count
        name = name_of(self._names, self.unknowns[row])
        return f"{name} {'<=' if self.signs[row] > 0 else '>='} {self.limits[row]:g}"

    def _flat(self, frame: Frame) -> Flat:
        require_memory(3.0 * len(self.signs) * frame.rank, "The bounds' matrix", "Bound fewer unknowns.")
        axes = frame.axes(self.unknowns) if frame.is_diagonal else frame.basis.T[self.unknowns]
        normals, centre = axes * self.signs[:, None], frame.origin[self.unknowns]
        parts = [
            (rows.normals, rows.offset, rows.terms) for rows in self.declared.blocks if isinstance(rows, LinearRows)
        ]
        parts.append((normals, self.signs * (centre - self.limits), np.abs(centre) + np.abs(self.limits)))
        return Flat(*(np.concatenate(arrays) for arrays in zip(*parts, strict=True)))
