"""The feasible set near a member, and the Newton step from there to a KKT point."""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from .._basics import CLEAR, EPS, INDEPENDENT, ROUNDING, TINY, Array
from .._basics.algebra import upper_factor
from .._basics.calls import require_finite
from .._basics.polyhedra.least_distance import NNLS_SWEEPS, shortest
from .._basics.polyhedra.normals import Normals
from .._constraints.declared import Group, Linear
from .._constraints.inequalities import Inequalities, InequalityMultipliers
from .._constraints.rows import Stack
from .._problem.problem import Problem
from .._space.box import fixed_unknowns
from .._space.frame import Frame

#: A slope that has fallen to this share of its size at the start is zero, as it is where a residual has its minimum.
_FLATTENED = 1e-6
#: Differences are taken in units of at least this share of an unknown, since the members may have no spread.
_LEAST_UNIT = 1e-3
#: In the search for the inequalities that bind, no direction bends by less than this share of the stiffest.
_DAMPING = 1e-12


class Linearization(NamedTuple):
    """The whitened residual (K,) at a member, its slopes (K, n) along some axes, and those at the start, if known."""

    residual: Array
    slopes: Array
    first_slopes: Array | None = None


class Tangent:
    """The constraint set at a member, to first order.

    Attributes
    ----------
    axes : (t, d) array
        The directions that keep every equality and fixed unknown, orthonormal in `units`.
    correction : (d,) array
        The least move onto the equalities.
    """

    def __init__(self, problem: Problem, u: Array, spread: Array) -> None:
        self._problem, self.u, self.units = problem, u, np.maximum(spread, _LEAST_UNIT * np.abs(u))
        frame, x, free = Frame.scaling(self.units), u[None] / self.units, ~fixed_unknowns(problem.bounds, len(u))
        self._rows = Stack.of(problem.constraints, frame, u)
        values, normals = (require_finite(part, "a constraint")[0] for part in self._rows.evaluate(x))
        lengths = np.linalg.norm(normals[:, free], axis=1)
        lengths = np.where(lengths > 0, lengths, 1.0)
        left, sizes, part = np.linalg.svd(normals[:, free] / lengths[:, None])
        rank, right = int((sizes > INDEPENDENT).sum()), np.zeros((len(part), len(u)))
        right[:, free] = part
        self._inverse = (right[:rank].T / sizes[:rank]) @ left[:, :rank].T / lengths
        self.axes, self.correction = right[rank:] * self.units, -(self._inverse @ values) * self.units
        self._inequalities = Inequalities(problem.inequalities, frame.within(problem.bounds), u)
        self._normals = np.vstack([self._inequalities.curved.evaluate(x)[1][0], self._inequalities.flat.normals])
        self._values = self._inequalities.values(x)[0] + self._normals @ (self.correction / self.units)
        sizes, self._slopes = np.linalg.norm(self._normals, axis=1), self._normals @ right[rank:].T
        self._slopes[np.linalg.norm(self._slopes, axis=1) <= INDEPENDENT * sizes] = 0.0
        self._rounding = ROUNDING * np.abs(self._normals) @ (1 + np.abs(x[0]))

    def multipliers(self, gradient: Array) -> tuple[Array, InequalityMultipliers]:
        """Return the λ (m,) and the one row of ν that cancel the most of a gradient, which is given in `units`."""
        nu = fitted_multipliers(self.axes / self.units @ gradient, self._slopes, self._values)
        force = gradient + nu @ self._normals
        return -force @ self._inverse, self._inequalities.reported(nu[None], np.arange(len(nu)))

    def newton_step(self, at: Linearization, multipliers: Array, nu: Array) -> tuple[Array, float]:
        """Return the size (d,) of the move to the nearest KKT point, and its length in standard errors.

        `at` is along `axes`. `nu` are the multipliers of the user's inequalities.
        """
        bending = self._bending(self._problem.constraints, self._rows, multipliers)
        bending += self._bending(self._problem.inequalities, self._inequalities.declared, nu)
        steps = [_newton_step(at, bending)]
        if (self._values + self._slopes @ steps[0][0] > self._rounding).any():
            steps = self._hindered_steps(at, bending)
        moves, lengths = zip(*steps, strict=True)
        return np.abs(self.correction + np.array(moves) @ self.axes).max(axis=0), max(lengths)

    def _hindered_steps(self, at: Linearization, bending: Array) -> list[tuple[Array, float]]:
        """Return the damped step within the inequalities, and the full step along those that bind it."""
        sizes, vectors = np.linalg.eigh(at.slopes.T @ at.slopes + bending)
        factor = (vectors / np.sqrt(np.abs(sizes) + _DAMPING * np.abs(sizes).max(initial=0.0) + TINY)).T
        start = -(factor @ (at.residual @ at.slopes)) @ factor
        rows = Normals(np.zeros((1, 0, len(factor))), self._slopes @ factor.T)
        excess = (self._values + self._slopes @ start)[None]
        found = shortest(rows, rows.lengths(), excess, self._rounding[None], 0, np.zeros(excess.shape, bool))
        if found.blocked[0]:
            return [(np.full(len(factor), np.inf), np.inf)]
        damped, binding = start + found.w[0] @ factor, found.active[0]
        lengths = np.linalg.norm(self._slopes[binding], axis=1)
        unit = self._slopes[binding] / lengths[:, None]
        onto, along = (
            -np.linalg.pinv(unit, rtol=INDEPENDENT) @ (self._values[binding] / lengths),
            linalg.null_space(unit, rcond=INDEPENDENT),
        )
        first = None if at.first_slopes is None else at.first_slopes @ along
        rest = Linearization(at.residual + at.slopes @ onto, at.slopes @ along, first)
        step, length = _newton_step(rest, along.T @ bending @ along)
        length += float(np.linalg.norm(at.slopes @ onto))
        return [(damped, float(np.linalg.norm(at.slopes @ damped))), (onto + along @ step, length)]

    def _bending(self, group: Group, rows: Stack, multipliers: Array) -> Array:
        """Return a group's part of the Lagrangian's Hessian."""
        count = len(self.axes)
        total, frame = np.zeros((count, count)), Frame(self.u, self.axes, self.units)
        for index, (place, constraint) in enumerate(group.placed() if count else ()):
            weights = multipliers[rows.owners == index]
            if weights.any() and not isinstance(constraint, Linear):
                alone = Stack.of(Group.of([(place, constraint)], group.box), frame, self.u)
                total += np.tensordot(weights, alone.hessians(np.zeros((1, count)))[0], 1)
        return np.nan_to_num(total, posinf=0.0, neginf=0.0)


def _newton_step(at: Linearization, bending: Array) -> tuple[Array, float]:
    """Return the step along the axes of `at`, and its length in standard errors."""
    # The slopes' own axes come first, since forming their Gram matrix would lose the weak ones to rounding.
    axes = np.linalg.svd(upper_factor(at.slopes))[2].T if at.slopes.size else np.eye(len(bending))
    slopes, misfit = at.slopes @ axes, np.linalg.norm(at.residual)
    rounding = CLEAR * EPS * np.linalg.norm(slopes) * misfit
    if at.first_slopes is not None:
        rounding = rounding + _FLATTENED * misfit * np.linalg.norm(at.first_slopes @ axes, axis=0)
    gradient = at.residual @ slopes
    gradient = np.where(np.abs(gradient) <= rounding, 0.0, gradient)
    hessian = slopes.T @ slopes + axes.T @ bending @ axes
    scales = np.sqrt(np.maximum(np.abs(hessian.diagonal()), EPS * np.abs(hessian).max(axis=1, initial=TINY)))
    sizes, vectors = np.linalg.eigh(hessian / scales / scales[:, None])
    gradient = gradient / scales @ vectors
    step = -gradient / np.maximum(np.abs(sizes), EPS)
    return axes @ (vectors @ step / scales), float(np.sqrt(np.abs(gradient * step).sum()))


def fitted_multipliers(gradient: Array, normals: Array, values: Array) -> Array:
    """Return the ν ≥ 0 (p,) with the least ``‖gradient + ν @ normals‖² + ‖ν * values‖²``."""
    from scipy.optimize import nnls

    if not len(values):
        return np.zeros(0)
    columns = np.hstack([normals, np.diag(values)])
    sizes = np.hypot.reduce(columns, axis=1)
    sizes[sizes == 0] = 1.0
    aim = np.append(-gradient, np.zeros(len(values)))
    return np.asarray(nnls(columns.T / sizes, aim, maxiter=NNLS_SWEEPS * len(values))[0] / sizes)
