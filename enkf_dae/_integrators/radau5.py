"""Hairer and Wanner's RADAU5, through Assimulo."""

from __future__ import annotations

import threading
from dataclasses import dataclass
from functools import cache
from typing import Any, ClassVar

import numpy as np

from .._dynamics.flow import Flow
from .._problem.calls import BadValue
from .._problem.checks import EPS, Array
from .assimulo_bridge import Shield, load
from .implicit import DAEMethod, Implicit
from .protocol import Leg, Observer, StepFailure

#: The Fortran code keeps its state in a common block.
_one_at_a_time = threading.RLock()
_MOST_RETRIES = 40


@dataclass(frozen=True, kw_only=True)
class Radau5(DAEMethod):
    """RADAU5 through Assimulo: the three-stage Radau IIA method of order 5.

    Implicit and L-stable, and unrelated to IDA, so it makes a good second opinion. Assimulo gives it
    no analytic Jacobian: it differences a dense one, a column at a time, which limits it to 2,000
    unknowns and makes it costly for an expensive model.

    Parameters
    ----------
    formulation, project, log_time, max_steps : optional
        As for `IDA`.

    References
    ----------
    `assimulo.solvers.Radau5DAE`.
    """

    name: ClassVar[str] = "radau5"
    _calibration: ClassVar[tuple[float, float]] = (0.03, 0.1)
    _largest: ClassVar[int | None] = 2000

    def _check(self, flow: Flow, perturbed: bool) -> None:
        super()._check(flow, perturbed)
        load(self.name)

    def _march(self, leg: Leg, observer: Observer) -> None:
        run = _Run(Implicit(self, leg), leg, observer)
        with _one_at_a_time:
            while not run.finished:
                run.attempt()


@cache
def _solver_class() -> Any:
    def report_solution(solver: Any, s: float, z: Array, zp: Array, options: dict[str, Any]) -> bool:
        return options["stop_after"](solver, s, z, zp)

    return type("Solver", (load("radau5")[1].Radau5DAE,), {"report_solution": report_solution})


class _Run:
    """Calls of the Fortran code, each from the last accepted step.

    When that code gives up, it writes to the terminal. But it accepts a step full of NaN, after which
    it can be stopped in silence. So NaN is the way out, for an exception and an unusable state alike.
    """

    def __init__(self, dae: Implicit, leg: Leg, observer: Observer) -> None:
        self._dae, self._leg, self._observer, self._shield = dae, leg, observer, Shield()
        self._s, self._z, self._zp, self._h = dae.s0, dae.z0, dae.zp0, dae.first_step
        self._retries, self._leaving, self.finished = 0, False, False

    def attempt(self) -> None:
        dae, self._leaving = self._dae, False
        problems, solvers = load("radau5")
        solver = _solver_class()(problems.Implicit_Problem(self._residual, self._z, self._zp, self._s))
        solver.verbosity, solver.maxsteps = 50, 2**31 - 1
        solver.rtol, solver.atol, solver.inith, solver.maxh = self._leg.rtol, dae.atol, self._h, dae.max_step
        solver.initialize()
        options = {"initialize": True, "report_continuously": True, "output_list": None}
        try:
            solver.integrate(self._s, self._z, self._zp, dae.s_final, options | {"stop_after": self._stop_after})
        except solvers.radau5.Radau5Error as error:
            self._shield.release()
            raise StepFailure(f"RADAU5 gave up with its error code {error.value}.") from None
        finally:
            # The solver refers to itself, so its arrays would wait for the garbage collector.
            vars(solver).clear()
        self._shield.release()
        self._h, self._retries = self._h / 4, self._retries + 1
        if not self.finished and (self._retries > _MOST_RETRIES or self._is_too_short(self._h)):
            raise StepFailure("RADAU5 finds no usable step, however short.")

    def _is_too_short(self, h: float) -> bool:
        return h < 1e3 * EPS * self._s

    def _residual(self, s: float, z: Array, zp: Array) -> Array:
        out = np.full(len(z), np.nan)

        def evaluate() -> bool:
            if s > self._s and self._is_too_short(100 * (s - self._s)):
                raise StepFailure("RADAU5's step fell to the rounding error of time.")
            try:
                return bool(np.isfinite(self._dae.newton.residual(s, z, zp, out)).all())
            except BadValue as error:
                self._observer.reject(error)
                return False

        self._leaving = self._leaving or not self._shield.call(evaluate, False)
        return np.full(len(z), np.nan) if self._leaving else out

    def _stop_after(self, solver: Any, s: float, z: Array, zp: Array) -> bool:
        def report() -> bool:
            try:
                point = self._leg.flow.at(self._dae.system.split(z)[0])
            except BadValue as error:
                self._observer.reject(error)
                return True
            self._s, self._z, self._zp, self._h, self._retries = s, z, zp, s - self._s, 0
            end = self._dae.s_final if self._is_too_short(self._dae.s_final - s) else s
            self.finished = not self._observer.accept(self._dae.step(end, z, solver.interpolate, point))
            return self.finished

        return self._leaving or (s > self._s and self._shield.call(report, True))
