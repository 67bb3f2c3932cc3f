"""Every constraint that the user gave, linearised at the centre of a chart."""

import numpy as np
from scipy import linalg

from .._basics import CLEAR, EPS, INDEPENDENT, ROUNDING, TINY, Array
from .._basics.algebra import unit_rows
from .._basics.calls import require_finite
from .._constraints.declared import Group, Linear
from .._constraints.inequalities import Inequalities
from .._constraints.rows import Stack, row_values
from .._problem.problem import Problem
from .._space.frame import Frame
from .chart import Chart
from .stencils import Sampled, Slopes

#: An inequality may act if its value is within this share of its terms. One that is wrongly left out holds nothing.
_NEAR = 1e-2
#: A normal is tried on a move that changes its row by this many times the value's own error.
_TRIED = 100.0


class ChartRows:
    """The equalities, and then the inequalities and bounds that are near or broken.

    Attributes
    ----------
    values, rounding : (m,) arrays
        The values, and the size of their errors.
    normals, errors : (m, n) arrays
        An entry that is within its error is zero.
    equalities : int
    places : (m - equalities,) array
        Those of the inequalities among all of them.
    """

    def __init__(self, problem: Problem, chart: Chart) -> None:
        u, self._chart, self._problem = chart.u, chart, problem
        scale = np.abs(u) + np.abs(chart.basis).T @ chart.guess + TINY
        frame = Frame.scaling(scale).within(problem.bounds)
        self._held, self.inequalities = (
            Stack.of(problem.constraints, frame, u),
            Inequalities(problem.inequalities, frame, u),
        )
        stack, flat, x = (
            Stack([*self._held.blocks, *self.inequalities.curved.blocks]),
            self.inequalities.flat,
            u[None] / scale,
        )
        values, normals = self._values(u[None])[0], np.vstack([stack.evaluate(x)[1][0], flat.normals])
        require_finite(values[None], "a constraint")
        terms = np.abs(np.nan_to_num(normals)) @ (np.abs(x[0]) + 1)
        self.equalities = self._held.count
        self._kept = np.flatnonzero((np.arange(len(values)) < self.equalities) | (values >= -_NEAR * terms))
        self.places = self._kept[self.equalities :] - self.equalities
        normals, self.values, terms = normals[self._kept] / scale, values[self._kept], terms[self._kept]
        self.normals, self.errors = normals @ chart.basis.T, ROUNDING * np.abs(normals) @ np.abs(chart.basis).T
        self.rounding = EPS * np.abs(np.nan_to_num(normals)) @ np.abs(u)
        self.curved = np.append(~stack.linear, np.zeros(len(flat.offsets), bool))[self._kept]
        differenced = np.append(stack.differenced, np.zeros(len(flat.offsets), bool))[self._kept]
        owners = np.append(stack.owners, np.full(len(flat.offsets), -1))[self._kept]
        for owner in np.unique(owners[differenced]) if len(chart.index) else ():
            self._resolve(np.flatnonzero(owners == owner), terms)
        require_finite(self.normals[None], "a constraint's derivative")
        self.normals[np.abs(self.normals) <= 2 * self.errors] = 0.0

    def at(self, moves: Array) -> Array:
        """Return the values (k, m) at the ends of moves (k, n), with NaN where a function fails."""
        return self._guarded(self._chart.points(moves))

    def describe(self, row: int) -> str:
        return (
            self._held.describe(row)
            if row < self.equalities
            else self.inequalities.describe(self.places[row - self.equalities])
        )

    def is_regular(self, row: int, units: Array) -> bool:
        """Tell whether a row's normal foretells its value just beside the centre. That of ``g(u)**2`` does not."""
        normal = self.normals[row] * units
        if not (normal.any() and self.curved[row]):
            return bool(normal.any())
        change = _TRIED * max(
            abs(self.values[row]), CLEAR * self.rounding[row] / _TRIED, ROUNDING * np.linalg.norm(normal)
        )
        move = change * units * normal / (normal @ normal)
        ends = self._chart.points(np.array([move, -move]))
        expected = (ends - self._chart.u)[:, self._chart.index] @ self.normals[row]
        return bool(
            np.nan_to_num(np.abs(self._guarded(ends)[:, row] - self.values[row] - expected)).max() <= change / 2
        )

    def bending(self, multipliers: Array, axes: Array, units: Array) -> Array:
        """Return the constraints' part in the Hessian of the Lagrangian, along some axes (t, n)."""
        acting = multipliers * self.curved != 0
        if not acting.any() or not len(axes):
            return np.zeros((len(axes), len(axes)))
        u, lengths = self._chart.u, np.linalg.norm(axes / units, axis=1)
        spread = np.linalg.norm(units[:, None] * self._chart.basis, axis=0)
        # Differences choose their steps by the largest slope, and along the axes alone the rows have none.
        across = linalg.orth(unit_rows(self.normals[acting] * units).T, rcond=INDEPENDENT).T * units
        basis = np.vstack([axes / lengths[:, None], across[: len(units) - len(axes)]]) @ self._chart.basis
        frame, total = Frame(u, basis, np.where(spread > 0, spread, 1.0)), np.zeros((len(basis), len(basis)))
        every = np.zeros(self._held.count + self.inequalities.count)
        every[self._kept] = multipliers
        declared = np.zeros(self.inequalities.declared.count)
        declared[self.inequalities.order] = every[self._held.count :][: len(declared)]
        groups = (
            (self._problem.constraints, self._held, every[: self._held.count]),
            (self._problem.inequalities, self.inequalities.declared, declared),
        )
        for group, stack, weights in groups:
            for index, (place, constraint) in enumerate(group.placed()):
                if (own := weights[stack.owners == index]).any() and not isinstance(constraint, Linear):
                    alone = Stack.of(Group.of([(place, constraint)], group.box), frame, u)
                    total += np.tensordot(own, alone.hessians(np.zeros((1, len(basis))))[0], 1)
        return np.nan_to_num(total[: len(axes), : len(axes)], posinf=0.0, neginf=0.0) * np.outer(lengths, lengths)

    def _values(self, points: Array) -> Array:
        """Functions get the very points, since scaling them would add its own rounding."""
        problem, bounds = self._problem, self.inequalities
        beyond = bounds.signs * (points[:, bounds.unknowns] - bounds.limits)
        declared = row_values(problem.inequalities, points)[:, bounds.order]
        return np.hstack([row_values(problem.constraints, points), declared, beyond])

    def _guarded(self, points: Array) -> Array:
        """So far from the centre, a function need not be defined."""
        try:
            return self._values(points)[:, self._kept]
        except Exception:
            if len(points) == 1:
                return np.full((1, len(self._kept)), np.nan)
            return np.vstack([self._guarded(part) for part in np.array_split(points, 2)])

    def _resolve(self, rows: np.ndarray, terms: Array) -> None:
        """Take the normals of one function's rows by differences. Each row is measured in its own terms."""
        sizes = np.where(terms[rows] > 0, terms[rows], 1.0)
        size = float(np.linalg.norm((self.rounding[rows] / EPS + np.abs(self.values[rows])) / sizes))
        sampled = Sampled(
            lambda points: self._guarded(points)[:, rows] / sizes, self._chart, self.values[rows] / sizes, size
        )
        matrix, blur = Slopes.along(sampled.along_axes())
        self.normals[rows], self.errors[rows] = matrix * sizes[:, None], np.outer(sizes, np.linalg.norm(blur, axis=1))
        self.rounding[rows] = np.maximum(self.rounding[rows], sampled.measured * sizes)
