"""Runge-Kutta methods for a semi-explicit DAE, from any tableau."""

from collections import deque
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from ..._basics import INDEPENDENT, Array
from ..._basics.run_checks import POSITION_FORMS
from .._equations import DAE
from .base import FixedStep
from .stages import NextStage, Stages
from .tableaus import Tableau, is_invertible, tableau_of

#: In a smaller share of a step, the rounding error of an index-2 multiplier exceeds the change in it.
_SHORTEST = 1e-6


@dataclass(frozen=True)
class RungeKutta(FixedStep):
    """A Runge-Kutta method with equal steps, for studies of order. It has no error control, and takes no inequalities.

    Every stage meets the algebraic equations, and is solved to rounding error. A step ends at ``z + bᵀA⁻¹(Z - z)``, in
    λ too, which is the last stage if the method is stiffly accurate. If A is singular, λ is solved for at the step's
    end instead. On "index2" and "ggl" that is impossible: an explicit tableau is then half-explicit, so that each
    stage's multiplier puts the next stage on the constraints, and the step ends with the last of them.

    An output between two steps costs a step of its own, and has the method's order.

    Parameters
    ----------
    tableau : str, (A, b), or an object with those attributes
        For s stages: "radau2a-s", "radau1a-s", "gauss-s", "lobatto3a-s" or "lobatto3c-s". The explicit "euler", "heun",
        "hem3" and "rk4". The diagonally implicit "sdirk2", "sdirk3" and "tr-bdf2".
    steps : int, optional
        They are equal in log time, or in t with ``log_time=False``.
    formulation, project, log_time, max_steps : optional
        As for `integrators.Integrator`, except that `project` is False by default.

    References
    ----------
    Hairer, Lubich and Roche, The Numerical Solution of Differential-Algebraic Systems by Runge-Kutta Methods (1989).
    """

    name = "runge-kutta"

    tableau: Any
    steps: int = 40

    def __post_init__(self) -> None:
        super().__post_init__()
        tableau = tableau_of(self.tableau)
        if not isinstance(self.tableau, str):
            object.__setattr__(self, "tableau", (tuple(map(tuple, tableau.A.tolist())), tuple(tableau.b.tolist())))
        if self.formulation in POSITION_FORMS and (fault := _fault_on_index_2(tableau)):
            raise ValueError(f"This tableau cannot solve the formulation {self.formulation!r}: {fault}. Use 'index1'.")

    @property
    def A(self) -> Array:
        """The tableau's matrix."""
        return tableau_of(self.tableau).A.copy()

    @property
    def b(self) -> Array:
        """Its weights."""
        return tableau_of(self.tableau).b.copy()

    def integrate(self, dae: DAE, /) -> None:
        steps = Steps(dae, tableau_of(self.tableau))
        for t in self._grid(dae)[1:].tolist():
            if not dae.accept(t, steps.advance(t), steps.interpolate):
                return


def _fault_on_index_2(tableau: Tableau) -> str | None:
    A, b = tableau
    if tableau.is_explicit:
        stuck = np.flatnonzero(np.append(A.diagonal(-1), b[-1]) == 0)
        return f"the multiplier of stage {stuck[0] + 1} has no weight in the next stage" if len(stuck) else None
    if is_invertible(A) or (not A[0].any() and is_invertible(A[1:, 1:]) and tableau.is_stiffly_accurate):
        return None
    return "A is singular, and not that of a stiffly accurate method with one explicit first stage"


class Steps:
    """The steps of one run."""

    def __init__(self, dae: DAE, tableau: Tableau) -> None:
        self._dae, self._tableau, self._scheme = dae, tableau, _Scheme(dae, tableau)
        self._path = deque([(dae.t0, dae.z0.copy())], maxlen=3)

    def advance(self, end: float) -> Array:
        t, z = self._path[-1]
        self._path.append((end, self._scheme.step(t, z, end - t)))
        return self._path[-1][1]

    def interpolate(self, t: float) -> Array:
        """Step to a time within the latest step. A short one would magnify the drift in λ, so it starts earlier."""
        *_, (start, old), (end, new) = self._path
        if min(share := (t - start) / (end - start), 1 - share) <= INDEPENDENT * _SHORTEST:
            return old if share < 1 / 2 else new
        origin, z = self._path[0] if share < 1 / 2 else (start, old)
        found, n = self._scheme.copy().step(origin, z, t - origin), self._dae.n_differential
        if t - origin < _SHORTEST * (end - start):
            found[n:] = (old + share * (new - old))[n:]
        return found


class _Scheme:
    """A step, which starts Newton's method from the stages of the one before."""

    def __init__(self, dae: DAE, tableau: Tableau) -> None:
        self._dae, self._tableau, self._n = dae, tableau, dae.n_differential
        A, count = tableau.A, len(tableau.b)
        ends = [0, *(k for k in range(1, count) if not A[:k, k:].any()), count]
        self._blocks = [(block := slice(*pair), Stages(dae, A[block, block])) for pair in pairwise(ends)]
        self._rates = np.tile(np.append(dae.zp0[: self._n], dae.z0[self._n :]), (count, 1))
        self._weights = np.linalg.solve(A.T, tableau.b) if is_invertible(A) else None

    def copy(self) -> "_Scheme":
        """Return one whose steps leave this one as it is."""
        other = _Scheme(self._dae, self._tableau)
        other._rates = self._rates
        return other

    def step(self, t: float, z: Array, h: float) -> Array:
        (A, b), dae, n = self._tableau, self._dae, self._n
        rows, times = np.vstack([A, b]), t + h * np.append(self._tableau.c, 1.0)
        units = np.where(np.arange(len(z)) < n, h, 1.0)
        found = self._rates * units
        for block, stages in self._blocks:
            bases = z[:n] + rows[block.start : block.stop + 1, : block.start] @ found[: block.start, :n]
            solve = partial(stages.solve, times[block], bases[:-1], h, found[block])
            if not dae.n_position or A[block, block].any():
                found[block] = solve()
            elif self._tableau.is_explicit:
                found[block] = solve(NextStage(times[block.stop], bases[-1], rows[block.stop, block.start]))
            else:
                found[block] = np.append(-h * dae.residual(t, z, np.zeros(len(z)))[:n], z[n:])
        self._rates, end = found / units, z[:n] + b @ found[:, :n]
        if self._weights is not None:
            return np.append(end, z[n:] + self._weights @ (found[:, n:] - z[n:]))
        if not (dae.n_position or self._tableau.is_stiffly_accurate or n == len(z)):
            found = Stages(dae, np.zeros((1, 1))).solve(times[-1:], end[None], h, found[-1:])
        return np.append(end, found[-1, n:])
