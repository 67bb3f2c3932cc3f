"""The constraint rows that need a multiplier, and whose members share one."""

from __future__ import annotations

import numpy as np
from scipy import linalg

from .._problem.calls import require_finite
from .._problem.checks import EPS, Array
from .._problem.frame import FIRST_STEP, Frame
from .._problem.problem import Problem
from .._problem.rows import CallableRows, LinearRows, QuadraticRow, Stack, along, combine, gram, solve_each
from .covariance import upper_factor
from .span import Span

_PROJECTION_STEPS = 30
_SAMPLED_MEMBERS = 3


class ActiveRows:
    """An independent set of the constraint rows that do not hold by themselves on the span.

    Linear rows, repeated rows and linear parts hidden in functions make ``S_j = N_j C N_jᵀ`` singular.
    They are set aside here, once, and then only watched.

    Attributes
    ----------
    every : Stack
        All the user's rows.
    index : (m,) array
        The active ones among them.
    shared : bool
        If True, one multiplier serves all members and only the mean of A(u_j) is held at zero.
    frozen : (J, m) array or None
        Multipliers that are given and never change. Nothing is enforced then.
    """

    def __init__(self, problem: Problem, span: Span, shared: bool = False, frozen: Array | None = None) -> None:
        self.shared, self.frozen = shared, frozen
        u = span.frame.members(span.x0[:_SAMPLED_MEMBERS])
        self.every = Stack.of(problem.constraints, span.frame, u[0])
        self._measure_rounding(problem, span.frame, u)
        feasible = not shared and frozen is None
        blocks = [i for i, b in enumerate(self.every.blocks) if not (feasible and isinstance(b, LinearRows))]
        self._stack = Stack([self.every.blocks[i] for i in blocks])
        self._stacked = np.flatnonzero(np.isin(self.every.owners, blocks))
        self._chosen = self._acting = np.arange(self._stack.count)
        if frozen is None and self._stack.count:
            self._choose(span.x0)
        self.index = self._stacked[self._chosen]
        #: For each active row: the typical length of its normal, the distance in x whose rounding error equals
        #: the row's own, and the relative error (m, r) that differences add to its normal along each axis.
        self.lengths = self._norms[self.index]
        self.reach = (self._terms / self._norms)[self.index]
        self.blur = (self._blur / self._norms[:, None])[self.index]
        self.count = len(self.index)
        if not self.count:
            self._stack = Stack([])
        self._all_chosen = self.count == self._stack.count
        only = self._stack.blocks[0] if self.count == self._stack.count == 1 else None
        #: The one active row, if that is all there is and it is quadratic.
        self.quadratic = only if isinstance(only, QuadraticRow) else None

    @property
    def enforced(self) -> bool:
        """Whether there is an algebraic equation to solve."""
        return self.count > 0 and self.frozen is None

    @property
    def has_functions(self) -> bool:
        """Whether the Hessians change with the state."""
        return any(isinstance(block, CallableRows) for block in self._stack.blocks)

    def gather(self, per_member: Array) -> Array:
        """Reduce (J, ...) to one entry for each set of multipliers."""
        return per_member.mean(axis=0, keepdims=True) if self.shared else per_member

    def values(self, x: Array) -> Array:
        return self._select(self._stack.values(x))

    def evaluate(self, x: Array) -> tuple[Array, Array]:
        """Return the values (J, m) and the normals (J, m, r)."""
        values, normals = map(self._select, self._stack.evaluate(x))
        if self.has_functions:
            require_finite(values, "a constraint")
            require_finite(normals, "a constraint's derivative")
        return values, normals

    def hessians(self, x: Array) -> Array:
        return self._select(self._stack.hessians(x))

    def drift(self, x: Array) -> float:
        """Return the largest violation of any row."""
        return float(np.abs(self.gather(self.every.values(x))).max(initial=0.0))

    def project(self, x: Array, target: Array | float = 0.0) -> Array | None:
        """Return the nearby state at which the rows equal `target`, or None if Newton's method finds none."""
        if not self.enforced:
            return x
        previous, rounding = np.inf, EPS * (np.abs(x).max() + self.reach.max())
        for _ in range(_PROJECTION_STEPS):
            values, normals = self.evaluate(x)
            weights = solve_each(self.gather(gram(normals, normals)), self.gather(values) - target)
            step = combine(weights, normals)
            size = np.abs(step).max()
            if size <= rounding or previous / 2 < size <= 1e4 * rounding:
                return x - step
            if not np.isfinite(size):
                break
            x, previous = x - step, size
        return None

    def report(self, multipliers: Array, x: Array) -> Array:
        """Return the multipliers (J, all rows) of least norm that exert the same force."""
        result = np.zeros((len(x), self.every.count))
        if len(self._acting) == self.count:
            result[:, self.index] = multipliers
            return result
        normals = self._stack.evaluate(x)[1] / self._norms[self._stacked, None]
        if self.shared:
            normals = normals.transpose(1, 0, 2).reshape(1, self._stack.count, -1)
        mixing = normals[:, self._acting] @ np.linalg.pinv(normals[:, self._chosen])
        rows = self._stacked[self._acting]
        mixing *= self._norms[rows, None] / self._norms[self.index]
        result[:, rows] = along(np.linalg.pinv(mixing.mT), multipliers)
        return result

    def broken_row(self, values: Array, x: Array) -> int | None:
        """Given all rows' gathered values, return one that was set aside and no longer holds."""
        if self.count == self.every.count:
            return None
        worst = np.abs(values).max(axis=0)
        drift = (worst / self._norms)[self.index].max(initial=0.0)
        allowed = 1e4 * EPS * self._terms * (1 + np.abs(x).max()) + 1e3 * drift * self._norms * self._acts
        broken = np.flatnonzero(~(worst <= allowed))
        return int(broken[0]) if len(broken) else None

    def _select(self, rows: Array) -> Array:
        return rows if self._all_chosen else rows[:, self._chosen]

    def _measure_rounding(self, problem: Problem, frame: Frame, u: Array) -> None:
        """Find the size of the terms in each row, and the error that differences add to its normal."""
        whole = Stack.of(problem.constraints, Frame.scaling(frame.spread), u[0])
        normals = require_finite(whole.evaluate(u / frame.spread)[1], "a constraint's derivative")
        self._terms = along(np.abs(normals), np.abs(u) / frame.spread + 1).max(axis=0)
        self._slopes = np.abs(normals).sum(axis=2).max(axis=0)
        for i, block in enumerate(self.every.blocks):
            if isinstance(block, CallableRows):
                block.noise = EPS * self._terms[self.every.owners == i]
        rough = [isinstance(b, CallableRows) and b.constraint.jac is None for b in self.every.blocks]
        self._blur = np.zeros((self.every.count, frame.rank))
        if any(rough):
            steps = FIRST_STEP * frame.lengths(u).min(axis=0)
            self._blur = np.outer(EPS * self._terms * np.array(rough)[self.every.owners], 1 / steps)
        self._norms = np.where(self._terms > 0, self._terms, 1.0)
        self._acts = np.zeros(self.every.count, bool)

    def _choose(self, x: Array) -> None:
        """Keep as many rows as the normals have rank, counting only what stands clear of rounding."""
        normals = require_finite(self._stack.evaluate(x)[1], "a constraint's derivative")
        normals = normals @ upper_factor((x - x.mean(axis=0)) / np.sqrt(len(x))).T
        turning = np.linalg.norm(normals - normals.mean(axis=0), axis=2).max(axis=0)
        if self.shared:
            normals = normals.transpose(1, 0, 2).reshape(1, self._stack.count, -1) / np.sqrt(len(x))
        norms = np.linalg.norm(normals, axis=2).max(axis=0)
        blur = np.linalg.norm(self._blur[self._stacked], axis=1)
        noise = 1e3 * EPS * np.sqrt(x.shape[1]) * self._terms[self._stacked] + 100 * blur
        noise = np.maximum(noise, np.where(blur > 0, 1e-7, 1e-11) * norms)
        # The basis's rounding errors tilt all normals alike. A normal that differs between members is curved.
        curved = turning > 1e3 * EPS * self._slopes[self._stacked] + 10 * blur
        noise = np.where(curved, np.minimum(noise, norms / 2), noise)
        self._acting = np.flatnonzero(norms > noise)
        self._chosen = self._acting
        if len(self._acting) > 1:
            clear = normals[:, self._acting] / noise[self._acting, None]
            ranks = (np.linalg.svd(clear, compute_uv=False) > 1).sum(axis=1)
            order = linalg.qr(clear[np.argmax(ranks)].T, mode="r", pivoting=True)[1]
            self._chosen = np.sort(self._acting[order[: ranks.max()]])
        acting = self._stacked[self._acting]
        self._norms[acting], self._acts[acting] = norms[self._acting], True
