"""A problem's inequalities and bounds as one list of rows ``g(x) ≤ 0`` in a frame."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._basics.checks import Array
from .._basics.memory import require_memory
from .._basics.polyhedra import Flat
from .._space.frame import Frame
from .constraints import Group
from .naming import name_of
from .rows import LinearRows, Stack

_MOST_NAMED = 6


class Pushes(NamedTuple):
    """Multipliers as they are reported: of the user's rows (J, p); and of the bounds (J, d), or (J, 0) without."""

    rows: Array
    bounds: Array


class Inequalities:
    """The curved rows come first, then the flat ones: linear inequalities, lower bounds and upper bounds.

    An unknown that is fixed has no row.

    Attributes
    ----------
    stated, curved : Stack
        The user's rows in their own order, and those among them that are not linear.
    flat : Flat
    count : int
    """

    def __init__(self, group: Group, frame: Frame, member: Array, noise: list[Array] | None = None) -> None:
        self.stated = Stack.of(group, frame, member, noise or ())
        self.curved = Stack([block for block in self.stated.blocks if not isinstance(block, LinearRows)])
        #: The place among the stated rows of each of the first rows.
        self.order = np.argsort(self.stated.linear, kind="stable")
        self._names = group.names
        self._size = 0 if group.box is None else len(member)
        limits = np.zeros((2, 0)) if group.box is None else np.array(group.box.sized(self._size))
        sides, self.unknowns = np.nonzero(np.isfinite(limits) & (limits[0] < limits[1]))
        #: For each bound: -1 for a lower one and 1 for an upper one, and its value.
        self.signs, self.limits = 2.0 * sides - 1, limits[sides, self.unknowns]
        self.count = self.stated.count + len(sides)
        self.flat = self._flat(frame)

    def values(self, x: Array) -> Array:
        return np.hstack([self.curved.values(x), x @ self.flat.normals.T + self.flat.offsets])

    def pushes(self, multipliers: Array, rows: np.ndarray) -> Pushes:
        """Return the multipliers (J, k) of some rows, with zero for the others."""
        found = Pushes(np.zeros((len(multipliers), self.stated.count)), np.zeros((len(multipliers), self._size)))
        stated, bounds = rows < self.stated.count, rows - self.stated.count
        found.rows[:, self.order[rows[stated]]] = multipliers[:, stated]
        for sign in (-1.0, 1.0):
            side = np.flatnonzero(~stated)[self.signs[bounds[~stated]] == sign]
            found.bounds[:, self.unknowns[bounds[side]]] += sign * multipliers[:, side]
        return found

    def multipliers(self, pushes: Pushes) -> Array:
        """Return reported multipliers as those of all the rows."""
        return np.hstack([pushes.rows[:, self.order], np.maximum(pushes.bounds[:, self.unknowns] * self.signs, 0.0)])

    def describe(self, row: int) -> str:
        """Name a row for a message."""
        if row < self.stated.count:
            return self.stated.describe(self.order[row])
        row -= self.stated.count
        name = name_of(self._names, self.unknowns[row])
        return f"{name} {'<=' if self.signs[row] > 0 else '>='} {self.limits[row]:g}"

    def _flat(self, frame: Frame) -> Flat:
        require_memory(3.0 * len(self.signs) * frame.rank, "The bounds' matrix", "Bound fewer unknowns.")
        normals = (frame.axes(self.unknowns) if frame.is_diagonal else frame.basis.T[self.unknowns]) * self.signs[
            :, None
        ]
        centre = frame.origin[self.unknowns]
        parts = [
            (block.normals, block.offset, block.terms) for block in self.stated.blocks if isinstance(block, LinearRows)
        ]
        parts.append((normals, self.signs * (centre - self.limits), np.abs(centre) + np.abs(self.limits)))
        return Flat(*(np.concatenate(arrays) for arrays in zip(*parts, strict=True)))


def listed(names: list[str]) -> str:
    """Join the names of rows for a message."""
    shown = [*names[:_MOST_NAMED], f"{len(names) - _MOST_NAMED} more"] if len(names) > _MOST_NAMED else names
    return " and ".join(filter(None, [", ".join(shown[:-1]), *shown[-1:]]))
