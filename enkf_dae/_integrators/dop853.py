"""SciPy's explicit Runge-Kutta method of order 8, with the multipliers eliminated."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from .._dynamics.clock import Clock
from .._dynamics.system import System
from .._problem.calls import BadValue
from .._problem.checks import Array
from .protocol import AdaptiveMethod, Leg, Observer, State, Step, StepFailure

#: Steps of order 8 cross the first few time scales better in t than in its logarithm.
_STRETCH = 10.0


@dataclass(frozen=True, kw_only=True)
class DOP853(AdaptiveMethod):
    """The Dormand-Prince method of order 8, from SciPy, on the stabilised flow with λ eliminated.

    Explicit, and the fastest method on the plain flow. Inflation makes the flow stiff, and the cost
    then grows in proportion to t: use `IDA`.

    Parameters
    ----------
    project : bool, optional
        If False, return the integrator's own members, drift included.
    log_time : bool, optional
        If False, step in t rather than in log time.
    max_steps : int, optional
        End with the status ``step_limit`` after this many steps.

    References
    ----------
    `scipy.integrate.DOP853`.
    """

    name: ClassVar[str] = "dop853"
    _calibration: ClassVar[tuple[float, float]] = (0.3, 0.0)

    def _march(self, leg: Leg, observer: Observer) -> None:
        from scipy import integrate

        clock = Clock(_STRETCH * leg.flow.tau, self.log_time)
        velocity = _Velocity(System(leg.flow, "index1", clock), leg, observer)
        solver = integrate.DOP853(
            velocity,
            clock.of(leg.t),
            leg.point.x.ravel(),
            clock.of(leg.t_final),
            rtol=max(leg.rtol, 3e-14),
            atol=leg.member_atol(),
            max_step=1.0 if self.log_time else np.inf,
        )
        try:
            while True:
                message = solver.step()
                if solver.status == "failed":
                    raise StepFailure(f"DOP853 reports: {message}")
                point = velocity.point
                interpolant = _Interpolant(solver, clock, point.x.shape)
                if not observer.accept(Step(leg.time(clock, solver.t), (point.x, None), point, interpolant)):
                    return
        finally:
            # SciPy's stepper refers to itself, so its arrays would wait for the garbage collector.
            vars(solver).clear()


class _Velocity:
    """The right-hand side. NaN at an unusable state makes the stepper shorten its step."""

    def __init__(self, system: System, leg: Leg, observer: Observer) -> None:
        self._system, self._observer, self.point = system, observer, leg.point
        self._started = False

    def __call__(self, s: float, y: Array) -> Array:
        flow = self._system.flow
        flow.stats.residuals += 1
        try:
            if self._started:
                self.point = flow.at(y.reshape(self.point.x.shape))
        except BadValue as error:
            if np.isfinite(y).all():
                self._observer.reject(error)
            return np.full(y.shape, np.nan)
        self._started = True
        return self._system.eliminated(s, self.point).ravel()


class _Interpolant:
    """The dense output, built only if asked for, since it costs three evaluations."""

    def __init__(self, solver: Any, clock: Clock, shape: tuple[int, ...]) -> None:
        self._solver, self._clock, self._shape = solver, clock, shape
        self._dense: Any = None

    def __call__(self, t: float) -> State:
        if self._dense is None:
            self._dense = self._solver.dense_output()
        return self._dense(self._clock.of(t)).reshape(self._shape), None
