"""Constraints as functions of a frame's coordinates, with their derivatives.

For coordinates x (J, r) and m rows, values are (J, m), normals (J, m, r) and Hessians (J, m, r, r).
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Protocol

import numpy as np
from scipy import sparse

from .._basics import ROUNDING, Array, calls, require_memory
from .._basics.algebra import affine, times_square
from .._basics.intake import Axis, Rule, read
from .._kernels import kernel
from .._space import differences
from .._space.frame import Frame
from .declared import Constraint, Group, Linear, Nonlinear, Quadratic

#: The entries of the gradients that are gathered for one product.
_BATCH = 1_000_000


class Rows(Protocol):
    """Some constraint rows in a frame."""

    count: int

    def values(self, x: Array) -> Array:
        """Return the values."""

    def evaluate(self, x: Array) -> tuple[Array, Array]:
        """Return the values and the normals."""

    def hessians(self, x: Array) -> Array:
        """Return the Hessians. The first axis has length one if all members share them."""


class LinearRows:
    """``x @ normals.T + offset``."""

    def __init__(self, constraint: Linear, frame: Frame) -> None:
        self.count = len(constraint.b)
        require_memory(3.0 * self.count * frame.rank, "The linear constraints' matrix", "Use fewer rows.")
        self.normals = frame.pull(constraint.A)
        self.offset = constraint.A @ frame.origin - constraint.b
        #: The size of the terms that sum to the offset.
        self.terms = abs(constraint.A) @ np.abs(frame.origin) + np.abs(constraint.b)

    def values(self, x: Array) -> Array:
        return x @ self.normals.T + self.offset

    def evaluate(self, x: Array) -> tuple[Array, Array]:
        return self.values(x), np.broadcast_to(self.normals, (len(x), *self.normals.shape))

    def hessians(self, x: Array) -> Array:
        return np.zeros((1, self.count, x.shape[1], x.shape[1]))


@kernel
def quadric(x: Array, bent: Array, slope: Array, offset: float) -> tuple[Array, Array]:
    """Return a `QuadraticRow`'s values and normals, given x times its Hessian."""
    return (np.vecdot(x, bent) / 2 + x @ slope + offset)[:, None], (bent + slope)[:, None]


@kernel
def diagonal_quadric_values(x: Array, curvature: Array, slope: Array, offset: float) -> Array:
    return (np.vecdot(x, x * curvature) / 2 + x @ slope + offset)[:, None]


class QuadraticRow:
    """``½ xᵀ curvature x + slopeᵀx + offset``, where a vector `curvature` is a diagonal."""

    count = 1

    def __init__(self, curvature: Any, slope: Array, offset: float) -> None:
        self.curvature, self.slope, self.offset = curvature, slope, offset
        self._dense = isinstance(curvature, np.ndarray)

    @classmethod
    def of(cls, constraint: Quadratic, frame: Frame) -> "QuadraticRow":
        """Expand `constraint` about the frame's origin."""
        whole = cls(constraint.A, constraint.b, constraint.c)
        value, normal = whole.evaluate(frame.origin[None])
        if not frame.is_diagonal:
            curvature = _simplest(frame.pull(whole.bend(frame.basis)))
        elif constraint.A.ndim == 1:
            curvature = constraint.A * frame.basis**2
        else:
            scaling = sparse.diags_array(frame.basis)
            curvature = scaling @ constraint.A @ scaling
        return cls(curvature, frame.pull(normal[0])[0], float(value[0, 0]))

    def bend(self, v: Array) -> Array:
        """Multiply rows by the Hessian."""
        if self.curvature.ndim == 1:
            return v * self.curvature
        return times_square(v, self.curvature) if self._dense else v @ self.curvature

    def values(self, x: Array) -> Array:
        if self.curvature.ndim == 1:
            return diagonal_quadric_values(x, self.curvature, self.slope, self.offset)
        return quadric(x, self.bend(x), self.slope, self.offset)[0]

    def evaluate(self, x: Array) -> tuple[Array, Array]:
        if self.curvature.ndim == 1:
            return self.values(x), affine(x, self.curvature, self.slope)[:, None]
        return quadric(x, self.bend(x), self.slope, self.offset)

    def hessians(self, x: Array) -> Array:
        return (np.diag(self.curvature) if self.curvature.ndim == 1 else self.curvature)[None, None]


def _simplest(matrix: Array) -> Array:
    """Return the symmetric part of a matrix, or its diagonal alone if the rest is rounding error."""
    diagonal = matrix.diagonal().copy()
    sizes = np.sqrt(np.abs(diagonal))
    if (np.abs(matrix - np.diag(diagonal)) <= ROUNDING * len(matrix) * np.outer(sizes, sizes)).all():
        return diagonal
    return (matrix + matrix.T) / 2


_FLOATS = {float, np.float64}


class CallableRows:
    """A user's function, with finite differences for the derivatives that it lacks."""

    def __init__(
        self, constraint: Nonlinear, frame: Frame, name: str, member: Array, rounding: Array | float, unknowns: Axis
    ) -> None:
        self.constraint, self.frame, self.name = constraint, frame, name
        # The first value gives the rows their labels and their unit.
        self._rows: Axis | None = None
        self._unknowns, self._unit = unknowns, None
        self.count = self._call(member[None] if frame.box is None else frame.box.clip(member[None]), None).shape[1]
        #: The rounding error of each value, or zero if that is not known.
        self.rounding = rounding

    def at_members(self, u: Array) -> Array:
        """Return the values (..., J, m) at members (..., J, d)."""
        return self._call(u, self.count)

    def normals_at(self, u: Array, frame: Frame) -> Array:
        """Return the normals in `frame` at members (J, d)."""
        jac, name = self.constraint.jac, f"{self.name}'s jac"
        if jac is None:
            return differences.slopes(frame.within(self.frame.box), self.at_members, u, error=self.rounding)
        rows, shape = u.reshape(-1, u.shape[-1]), (self.count, u.shape[-1])
        axes, found = [self._rows or Axis(), self._unknowns], np.empty((len(rows), self.count, frame.rank))
        dense: dict[int, Array] = {}
        for j, member in enumerate(rows):
            value = calls.call_on(jac, name, j % u.shape[-2], member)
            if self._is_bare(value, shape) or (self.count == 1 and self._is_bare(value, shape[1:])):
                dense[j] = value.reshape(shape).copy()
            else:
                found[j] = frame.pull(calls.returned_matrix(value, name, shape, axes, self._unit))
            # One product for many members is far faster than one for each.
            if dense and (len(dense) * math.prod(shape) > _BATCH or j + 1 == len(rows)):
                found[list(dense)], dense = (
                    frame.pull(np.vstack(list(dense.values()))).reshape(len(dense), self.count, -1),
                    {},
                )
        return found.reshape(*u.shape[:-1], self.count, frame.rank)

    def _is_bare(self, value: Any, shape: tuple[int, ...]) -> bool:
        """Such a value needs no intake, which would take far longer than most functions do."""
        return self._unit is None and type(value) is np.ndarray and value.shape == shape and value.dtype == np.float64

    def hessians_at(self, u: Array, frame: Frame) -> Array:
        """Return the Hessians in `frame` at members (J, d)."""
        hess, name = self.constraint.hess, f"{self.name}'s hess"
        frame = frame.within(self.frame.box)
        if hess is not None:

            def one(j: int, weights: Array) -> Array:
                given = calls.call_on(hess, name, j, u[j], weights)
                given = calls.returned_matrix(given, name, 2 * u.shape[1:], 2 * [self._unknowns], self._unit)
                return frame.pull(frame.pull(given).T)

            return np.array([[one(j, unit) for unit in np.eye(self.count)] for j in range(len(u))])
        if self.constraint.jac is None:
            return differences.curvatures(frame, self.at_members, u, self.rounding)

        def normals(stack: Array) -> Array:
            return self.normals_at(stack, frame).reshape(*stack.shape[:2], -1)

        return differences.slopes(frame, normals, u).reshape(len(u), self.count, frame.rank, frame.rank)

    def values(self, x: Array) -> Array:
        return self.at_members(self.frame.members(x))

    def evaluate(self, x: Array) -> tuple[Array, Array]:
        u = self.frame.members(x)
        return self.at_members(u), self.normals_at(u, self.frame)

    def hessians(self, x: Array) -> Array:
        return self.hessians_at(self.frame.members(x), self.frame)

    def _call(self, u: Array, count: int | None) -> Array:
        fun, rows, members = self.constraint.fun, u.reshape(-1, u.shape[-1]), u.shape[-2]
        if self.constraint.vectorized:
            values = calls.as_rows(self._taken(fun(rows.copy()), Axis(rule=Rule.NUMBER)), self.name, len(rows), count)
        else:
            given = (calls.call_on(fun, self.name, i % members, row) for i, row in enumerate(rows))
            values = np.array([self._vector(value, count) for value in given])
        return values.reshape(*u.shape[:-1], -1)

    def _vector(self, value: Any, count: int | None) -> Any:
        if count == 1 and self._unit is None and type(value) in _FLOATS:
            return (value,)
        if count is not None and self._is_bare(value, (count,)):
            return value.copy()
        if self._unit is None and type(value) is list and len(value) == count and {*map(type, value)} <= _FLOATS:
            return tuple(value)
        return calls.as_vector(self._taken(value), self.name, count)

    def _taken(self, value: Any, *members: Axis) -> Array:
        given = read(value, f"The value of {self.name}")
        if self._rows is None:
            self._rows = given.axes[-1] if given.axes and given.ndim == len(members) + 1 else Axis()
            self._rows, self._unit = replace(self._rows, whose=f"the first value of {self.name}"), given.unit
        return calls.returned_floats(given, self.name, [*members, self._rows][: given.ndim], unit=self._unit)


class Stack:
    """Blocks of rows, one after the other."""

    def __init__(self, blocks: Sequence[Rows], names: Sequence[str] = ()) -> None:
        self.blocks, self._names = tuple(blocks), names
        self.count = sum(block.count for block in blocks)
        #: The index of the block that each row belongs to.
        self.owners = np.repeat(np.arange(len(blocks)), [block.count for block in blocks]).astype(int)

    @classmethod
    def of(cls, constraints: Group, frame: Frame, member: Array, rounding: Sequence[Array] = ()) -> "Stack":
        """Write `constraints` in `frame`. Functions are tried on `member` to count their rows.

        `rounding` has the rounding errors of each constraint's values.
        """

        def rows(index: int, constraint: Constraint) -> Rows:
            if isinstance(constraint, Linear):
                return LinearRows(constraint, frame)
            if isinstance(constraint, Quadratic):
                return QuadraticRow.of(constraint, frame)
            error = rounding[index] if rounding else 0.0
            return CallableRows(constraint, bounded, names[index], member, error, constraints.unknowns)

        bounded, names = frame.within(constraints.box), [f"constraint {place}" for place in constraints.places]
        return cls([rows(index, constraint) for index, constraint in enumerate(constraints)], names)

    @property
    def differenced(self) -> np.ndarray:
        """Whether each row's normal comes from differences."""
        blocks = [isinstance(block, CallableRows) and block.constraint.jac is None for block in self.blocks]
        return np.array(blocks, bool)[self.owners]

    @property
    def linear(self) -> np.ndarray:
        """Whether each row is declared linear."""
        return np.array([isinstance(block, LinearRows) for block in self.blocks], bool)[self.owners]

    def describe(self, row: int) -> str:
        """Name a row for a message."""
        owner = int(self.owners[row])
        within = row - int(np.argmax(self.owners == owner))
        return self._names[owner] + (f" (row {within})" if self.blocks[owner].count > 1 else "")

    def values(self, x: Array) -> Array:
        if len(self.blocks) == 1:
            return self.blocks[0].values(x)
        return _join([block.values(x) for block in self.blocks], (len(x), 0))

    def evaluate(self, x: Array) -> tuple[Array, Array]:
        if len(self.blocks) == 1:
            return self.blocks[0].evaluate(x)
        pairs = [block.evaluate(x) for block in self.blocks]
        return _join([p[0] for p in pairs], (len(x), 0)), _join([p[1] for p in pairs], (len(x), 0, x.shape[1]))

    def hessians(self, x: Array) -> Array:
        parts = [block.hessians(x) for block in self.blocks]
        members = max((len(part) for part in parts), default=1)
        parts = [np.broadcast_to(part, (members, *part.shape[1:])) for part in parts]
        return _join(parts, (1, 0, x.shape[1], x.shape[1]))


def _join(parts: list[Array], empty_shape: tuple[int, ...]) -> Array:
    if not parts:
        return np.zeros(empty_shape)
    return parts[0] if len(parts) == 1 else np.concatenate(parts, axis=1)


def row_values(group: Group, u: Array) -> Array:
    """Return the values (J, rows) at members (J, d) as they are given, even outside the bounds."""
    return Stack.of(Group.of(group.placed(), None), Frame.scaling(np.ones(u.shape[1])), u[0]).values(u)
