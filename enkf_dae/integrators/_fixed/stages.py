"""Solve the equations of some stages to rounding error, by Newton's method."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from ..._basics import EPS, INDEPENDENT, Array
from .._base import StepFailure
from .._equations import DAE
from .linear import DENSE_STAGES, Ahead, StageSystem

#: The Jacobian is kept, from step to step too, for as long as each correction is this share of the one before.
_CONTRACTION = 0.1
#: At that rate, this many corrections are more than it takes to reach rounding error from any start.
_ITERATIONS = 40
#: A method that has taken this many Jacobians for one solve is not near a root.
_JACOBIANS = 10
#: The corrections at which a fresh Jacobian stops gaining vary by this factor from step to step.
_SCATTER = 10.0


class NextStage(NamedTuple):
    """The one that a half-explicit stage puts on the constraints: at `base` plus `weight` times the stage's W."""

    t: float
    base: Array
    weight: float


class Stages:
    """Stages that are coupled by A, in the notation of `linear`."""

    def __init__(self, dae: DAE, A: Array) -> None:
        self._dae, self._A, self._n = dae, A, dae.n_differential
        self._solve: Callable[[Array], Array] | None = None
        self._h, self._noise = np.nan, EPS

    def solve(self, times: Array, base: Array, h: float, guess: Array, after: NextStage | None = None) -> Array:
        """Return W and Y, with a row for each stage. Raises StepFailure."""
        found, previous, jacobians = guess.copy(), np.inf, 0
        if not self._A.any():
            # An explicit stage hardly needs derivatives: the preconditioner has those by the algebraic unknowns.
            self._solve = self._system(times, base, h, found, after, exact=False).precondition
        elif not abs(h - self._h) <= INDEPENDENT * h:
            self._solve = None
        for _ in range(_ITERATIONS):
            residual = self._residual(times, base, h, found, after)
            if not np.isfinite(residual).all():
                break
            change = None if self._solve is None else self._solve(residual)
            size = np.inf if change is None else self._size(change, h * residual, base)
            if change is not None and size <= max(EPS, _SCATTER * self._noise * (size > previous / 2)):
                return found - change
            if change is None or not size <= _CONTRACTION * previous:
                if (jacobians := jacobians + 1) > _JACOBIANS:
                    break
                self._refresh(self._system(times, base, h, found, after), h, found.size)
                assert self._solve is not None
                size = self._size(change := self._solve(residual), h * residual, base)
                if previous / 2 < size and jacobians > 1 and self._size(change, change, base) <= INDEPENDENT:
                    # So near a root, only errors in the residual can stop Newton's method.
                    self._noise = size
                    return found - change
            found, previous = found - change, size
        raise StepFailure(
            f"the stage equations of its step of {h:.3g} do not converge. Take more steps, or on a stiff flow a method "
            "that is implicit and L-stable."
        )

    def _size(self, change: Array, defect: Array, base: Array) -> float:
        """An algebraic unknown has no unit, so its error counts by the defect that it leaves."""
        n = self._n
        return float(max(np.abs(change[:, :n]).max(), np.abs(defect[:, :n]).max()) / (1 + np.abs(base).max()))

    def _states(self, base: Array, found: Array) -> Array:
        return np.hstack([base + self._A @ found[:, : self._n], found[:, self._n :]])

    def _next_state(self, after: NextStage, found: Array) -> Array:
        return np.append(after.base + after.weight * found[0, : self._n], found[0, self._n :])

    def _residual(self, times: Array, base: Array, h: float, found: Array, after: NextStage | None) -> Array:
        dae, stages = self._dae, zip(times.tolist(), self._states(base, found), found / h, strict=True)
        residual = np.array([dae.residual(*stage) for stage in stages])
        if after is not None:
            rows = slice(-dae.n_position, None)
            residual[0, rows] = dae.residual(after.t, self._next_state(after, found), found[0] / h)[rows]
        return residual

    def _system(
        self, times: Array, base: Array, h: float, found: Array, after: NextStage | None, exact: bool = True
    ) -> StageSystem:
        dae, states, ahead = self._dae, self._states(base, found), None
        if after is not None:
            ahead = Ahead(after.weight, dae.n_position, partial(dae.linearize, after.t, self._next_state(after, found)))
        stages = [partial(dae.linearize, t, z, exact=exact) for t, z in zip(times.tolist(), states, strict=True)]
        return StageSystem(self._A, h, self._n, stages, ahead)

    def _refresh(self, system: StageSystem, h: float, size: int) -> None:
        self._solve, self._h = system.by_factors if size <= DENSE_STAGES else system.by_gmres, h
        self._dae.count(factorizations=int(size <= DENSE_STAGES))
