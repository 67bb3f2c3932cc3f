"""SciPy's dense output, which no error test covers."""

from typing import Any

import numpy as np

from .._basics import SINGLE_PRECISION, Array
from ._base import StepFailure
from ._equations import ODE, Interpolant

#: The interpolant's defect is sampled at these shares of the step, where its error changes fastest.
_SAMPLES = (0.15, 0.6)
#: The error rises and falls several times within a step, so it is about the defect times the step over this.
_WIGGLES = 8.0
#: The slope comes from central differences over this share of the step, which balances rounding and truncation.
_SLOPE_STEP = 1e-3
#: A third of a step at the stability limit damps the stiff modes well.
_PARTS = 3
#: Two degrees above that of DOP853's own interpolant.
_DEGREE = 9


class DenseOutput:
    """A solver's interpolant for its latest step, built only if asked for, since it may cost evaluations."""

    def __init__(self, solver: Any) -> None:
        self._solver = solver
        self._dense: Interpolant | None = None

    def __call__(self, t: float) -> Array:
        if self._dense is None:
            self._dense = self._build()
        return self._dense(t)

    def _build(self) -> Interpolant:
        return self._solver.dense_output()


class CheckedDenseOutput(DenseOutput):
    """That of an explicit Runge-Kutta method, which near its stability limit can be off by a thousand tolerances.

    Where its defect shows that, the step is taken again in shorter ones, for the outputs alone.
    """

    def __init__(self, solver: Any, ode: ODE, start: Array) -> None:
        super().__init__(solver)
        self._ode, self._start = ode, start

    def _build(self) -> Interpolant:
        from scipy.integrate import solve_ivp
        from scipy.interpolate import BarycentricInterpolator

        solver, ode, dense = self._solver, self._ode, super()._build()
        h = solver.t - solver.t_old
        if all(self._error(dense, solver.t_old + share * h, h) <= 1 for share in _SAMPLES):
            return dense
        times = solver.t_old + h * (1 - np.cos(np.linspace(0, np.pi, _DEGREE + 1))) / 2
        options = {
            "rtol": ode.rtol,
            "atol": ode.atol,
            "first_step": h / _PARTS,
            "max_step": h / _PARTS * (1 + SINGLE_PRECISION),
        }
        again = solve_ivp(ode.rhs, (solver.t_old, solver.t), self._start, "DOP853", t_eval=times[1:-1], **options)
        if not again.success:
            raise StepFailure("its step could not be repeated for the outputs within it.")
        weights = (-1.0) ** np.arange(_DEGREE + 1) * np.r_[0.5, np.ones(_DEGREE - 1), 0.5]
        return BarycentricInterpolator(times, np.vstack([self._start, again.y.T, solver.y]), wi=weights)

    def _error(self, dense: Interpolant, t: float, h: float) -> float:
        """Estimate the interpolant's error, in tolerances, from how far it is from solving the equation."""
        near, far = (dense(t + k * _SLOPE_STEP * h) - dense(t - k * _SLOPE_STEP * h) for k in (1, 2))
        z = dense(t)
        defect = (8 * near - far) / (12 * _SLOPE_STEP) - h * self._ode.rhs(t, z)
        return float(np.sqrt(np.mean((defect / (self._ode.atol + self._ode.rtol * np.abs(z))) ** 2))) / _WIGGLES
