"""The constraint rows that need a multiplier."""

import time

import numpy as np
from scipy import linalg

from .._basics import ACCUMULATED, EPS, INDEPENDENT, Array, OutOfBudget
from .._basics.algebra import along, combine, gram, largest, solve_each, unit_rows
from .._basics.calls import require_finite
from .._constraints.declared import Group
from .._constraints.rows import CallableRows, QuadraticRow, Stack
from .._space.span import Span
from .closure import Closure
from .newton import NEARBY_STEPS, Correction, newton
from .row_choice import RowRounding, choose_rows, hidden_curvature, least_normals

#: The size of a row's terms varies little over the ensemble.
SAMPLED_MEMBERS = 3
#: A redundant row may be off by this many times the drift of the rows that it depends on.
_INHERITED_DRIFT = 1e3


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
    closure : Closure
    """

    def __init__(self, equalities: Group, span: Span, closure: Closure, keeps_all: bool = False) -> None:
        """A search `keeps_all` that are not linear, and takes a row as flat only where its normal is rounding error."""
        self.closure, self.gather, self._frame = closure, closure.gather, span.frame
        u = span.frame.members(span.x0[:SAMPLED_MEMBERS])
        rounding = RowRounding.measure(equalities, span.frame, u)
        self.every = Stack.of(equalities, span.frame, u[0], rounding.by_constraint)
        self._stacked = np.flatnonzero(
            ~(self.every.linear & (keeps_all or (closure.holds_members and not span.is_whole)))
        )
        self._stack = Stack([self.every.blocks[i] for i in np.unique(self.every.owners[self._stacked])])
        self._chosen = self._acting = np.arange(self._stack.count)
        self._terms, self._norms = rounding.terms, np.where(rounding.terms > 0, rounding.terms, 1.0)
        self._acts = np.zeros(self.every.count, bool)
        self._floors = least_normals(rounding, self._stacked, span.frame.rank) if keeps_all else None
        self._acts[self._stacked] = keeps_all
        if self._stack.count and not (closure.frozen or keeps_all):
            self._acting, self._chosen, norms = choose_rows(self._stack, self._stacked, rounding, span, closure)
            acting = self._stacked[self._acting]
            self._norms[acting], self._acts[acting] = norms[self._acting], True
        idle = ~self._acts & ~self.every.linear & (not closure.frozen)
        #: Curved rows that have no multiplier, because the ensemble is too narrow to tell them from planes.
        self.flattened = np.flatnonzero(
            idle & hidden_curvature(self.every, rounding.terms, span.frame) if idle.any() else idle
        )
        self.index = self._stacked[self._chosen]
        #: For each active row: the typical length of its normal, the distance in x whose rounding error equals
        #: the row's own, and the relative error (m, r) that differences add to its normal along each axis.
        self.lengths = self._norms[self.index]
        self.reach = (self._terms / self._norms)[self.index]
        self.blur = (rounding.blur / self._norms[:, None])[self.index]
        self.count = len(self.index)
        #: Whether no row has been set aside.
        self.is_whole = self.count == self.every.count
        if not self.count:
            self._stack = Stack([])
        self._all_chosen = self.count == self._stack.count
        only = self._stack.blocks[0] if self.count == self._stack.count == 1 else None
        #: The one active row, if that is all there is and it is quadratic.
        self.quadratic = only if isinstance(only, QuadraticRow) else None
        #: Whether there is an algebraic equation to solve, and whether the Hessians change with the state.
        self.enforced = self.count > 0 and not closure.frozen
        #: The moment, by `time.perf_counter`, after which a search for a root is given up.
        self.deadline = np.inf
        self.has_functions = any(isinstance(block, CallableRows) for block in self._stack.blocks)

    def values(self, x: Array) -> Array:
        return self._select(self._stack.values(x))

    def evaluate(self, x: Array) -> tuple[Array, Array]:
        """Return the values (J, m) and the normals (J, m, r)."""
        values, normals = self._stack.evaluate(x)
        if not self._all_chosen:
            values, normals = values[:, self._chosen], normals[:, self._chosen]
        if self.has_functions:
            require_finite(values, "a constraint")
            require_finite(normals, "a constraint's derivative")
        if self._floors is not None:
            normals = normals * (np.linalg.norm(normals, axis=2) > self._floors)[:, :, None]
        return values, normals

    def check_time(self) -> None:
        if time.perf_counter() > self.deadline:
            raise OutOfBudget

    def hessians(self, x: Array) -> Array:
        return self._select(self._stack.hessians(x))

    def describe(self, row: int) -> str:
        """Name an active row for a message."""
        return self.every.describe(self.index[row])

    def project(self, x: Array, target: Array | float = 0.0) -> Array | None:
        """Return the nearby state at which the rows equal `target`, or None if Newton's method finds none."""
        if not self.enforced:
            return x
        rounding = EPS * (largest(x) + largest(self.reach))

        def correct(x: Array, _: np.ndarray) -> Correction:
            values, normals = self.evaluate(x)
            step = combine(solve_each(self.gather(gram(normals, normals)), self.gather(values) - target), normals)
            return Correction(x - step, np.array(largest(step)), rounding, ACCUMULATED * rounding)

        x, found = newton(correct, x, steps=NEARBY_STEPS)
        return x if found.all() else None

    def report(self, multipliers: Array, x: Array) -> Array:
        """Return the multipliers (J, all rows) of least norm that exert the same force."""
        if self._floors is not None and self.count > 1 and multipliers.any():
            normals = self.evaluate(x[:1])[1][0]
            lengths = np.linalg.norm(normals, axis=1, keepdims=True)
            idle = linalg.null_space(unit_rows(normals).T, rcond=INDEPENDENT) / np.where(lengths > 0, lengths, 1.0)
            multipliers = multipliers - (idle @ np.linalg.lstsq(idle, multipliers.T)[0]).T
        if self.is_whole and len(multipliers) == len(x):
            return multipliers
        result = np.zeros((len(x), self.every.count))
        if len(self._acting) == self.count:
            result[:, self.index] = multipliers
            return result
        normals = self.closure.side_by_side(self._stack.evaluate(x)[1] / self._norms[self._stacked, None])
        mixing = normals[:, self._acting] @ np.linalg.pinv(normals[:, self._chosen])
        rows = self._stacked[self._acting]
        mixing *= self._norms[rows, None] / self._norms[self.index]
        result[:, rows] = along(np.linalg.pinv(mixing.mT), multipliers)
        return result

    def broken_row(self, values: Array, x: Array) -> int | None:
        """Given all rows' gathered values, return one that was set aside and no longer holds."""
        if self.is_whole:
            return None
        worst = np.abs(values).max(axis=0)
        drift = (worst / self._norms)[self.index].max(initial=0.0)
        allowed = (
            ACCUMULATED * EPS * self._terms * (1 + np.abs(x).max())
            + _INHERITED_DRIFT * drift * self._norms * self._acts
        )
        if self._frame.box is not None and not (worst <= allowed).all():
            # A function is run at the nearest point within the bounds, which the drift may take off the span.
            clipped = self._frame.members(x) - self._frame.within(None).members(x)
            allowed = allowed + self._terms * np.abs(clipped / self._frame.spread).max()
        broken = np.flatnonzero(~(worst <= allowed))
        return int(broken[0]) if len(broken) else None

    def _select(self, rows: Array) -> Array:
        return rows if self._all_chosen else rows[:, self._chosen]
