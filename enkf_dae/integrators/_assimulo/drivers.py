"""How each of Assimulo's solvers is started, fed and stopped."""

import math
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any, ClassVar

import numpy as np

from ..._basics import EPS, Array, checks
from .._attempts import Attempts, or_nan, or_refusal
from .._base import BDF_ORDER, StepFailure
from .._quiet import without_reports
from .._shield import Shield
from .library import QUIET, UNLIMITED, failures_of, load_assimulo

#: Most of the Fortran codes keep their state in common blocks, so each serves one run at a time.
_LOCKS: dict[str, Any] = {name: threading.RLock() for name in ("ODASSL", "GLIMDA", "RodasODE", "LSODAR")}
_RUNNING: set[str] = set()
#: The first steps that ODASSL is asked to cover at once, which leaves it room to shorten them ten-thousandfold.
_DASSL_REACH = 1e11


class Driver:
    """One segment of a solver that calls back after each step. As it stands, it takes an ODE and accepts NaN."""

    #: Whether it shortens its own step at an unusable state.
    recovers = False
    fixed: ClassVar[dict[str, Any]] = {"maxsteps": UNLIMITED, "usejac": True}

    def __init__(self, solver: str, equation: Any, options: dict[str, Any]) -> None:
        self.solver, self.equation, self.options, self.size = solver, equation, options, len(equation.z0)
        self.attempts = Attempts(equation, Shield(), self.recovers)

    @classmethod
    def check_options(cls, solver: str, options: dict[str, Any]) -> None:
        """Raise ValueError for a value that Assimulo refuses, or would replace by another in silence."""
        problems, solvers = load_assimulo(solver)
        trial = getattr(solvers, solver)(
            cls.problem(problems, lambda *arguments: np.zeros(1), 0.0, np.zeros(1), np.zeros(1))
        )
        trial.verbosity = QUIET
        for name, value in sorted(options.items()):
            try:
                cls.set(trial, name, value)
            except Exception as error:
                raise ValueError(f"{solver} refuses {name}={value!r}: {error}") from None
        for name, value in options.items():
            if str(kept := getattr(trial, name)).lower() != str(value).lower() and kept != value:
                raise ValueError(f"{solver} cannot honour {name}={value!r}; it would use {kept!r}.")

    @staticmethod
    def problem(problems: Any, function: Any, t: float, z: Array, zp: Any) -> Any:
        return problems.Explicit_Problem(function, z, t)

    @staticmethod
    def set(solver: Any, name: str, value: Any) -> None:
        setattr(solver, name, value)

    def run(self) -> None:
        with _alone(self.solver), without_reports:
            self.attempts.run(self._attempt)

    def function(self, t: float, z: Array, *zp: Array) -> Array:
        return or_nan(self.attempts.evaluate(t, self.equation.rhs, z), self.size)

    def jacobian(self, t: float, z: Array) -> Array:
        return or_nan(self.attempts.evaluate(t, self.equation.jacobian, z), (self.size, self.size))

    def report(self, solver: Any, t: float, z: Array, *rest: Any) -> bool:
        return self.attempts.report(t, z, solver.interpolate)

    def settings(self) -> dict[str, Any]:
        equation, attempts = self.equation, self.attempts
        steps = {"inith": attempts.h, "maxh": min(equation.max_step, equation.t_end - attempts.t)} | self.options
        steps["inith"] = min(attempts.h if attempts.retrying else steps["inith"], steps["maxh"])
        return steps | {"rtol": equation.rtol, "atol": equation.atol.copy()} | self.fixed

    def call(self, solver: Any, options: dict[str, Any]) -> None:
        solver.integrate(self.attempts.t, self.attempts.z.copy(), self.equation.t_end, options)
        self.equation.count(factorizations=solver.statistics["nlus"])

    def _attempt(self) -> None:
        (problems, solvers), attempts = load_assimulo(self.solver), self.attempts
        problem = self.problem(problems, self.function, attempts.t, attempts.z.copy(), attempts.zp)
        problem.jac = self.jacobian
        solver = _reporting(getattr(solvers, self.solver))(problem)
        try:
            solver.verbosity = QUIET
            for name, value in sorted(self.settings().items()):
                self.set(solver, name, value)
            with failures_of(self.solver):
                solver.initialize()
                self.call(
                    solver, {"initialize": True, "report_continuously": True, "output_list": None, "driver": self}
                )
        finally:
            solver.finalize()
            # The solver refers to itself, so its arrays would wait for the garbage collector.
            vars(solver).clear()


class Radau5ODE(Driver):
    """The C translation of RADAU5."""


class CVode(Driver):
    """SUNDIALS 2.7. It is stepped from outside, where it does not tell its factorisations."""

    recovers = True

    def function(self, t: float, z: Array, *zp: Array) -> Array:
        return or_refusal(self.attempts.evaluate(t, self.equation.rhs, z))

    def jacobian(self, t: float, z: Array) -> Array:
        return or_refusal(self.attempts.evaluate(t, self.equation.jacobian, z))

    def call(self, solver: Any, options: dict[str, Any]) -> None:
        t, z = self.attempts.t, self.attempts.z
        while True:
            _, t, z = solver.step(t, z, self.equation.t_end, options)
            options["initialize"] = False
            if self.report(solver, t, z):
                return


class LSODAR(Driver):
    """It factors each Jacobian once. Its first step cannot be set, so a retry is one limited step and a fresh start."""

    def settings(self) -> dict[str, Any]:
        settings = super().settings()
        if self.attempts.retrying:
            settings["maxh"] = settings["inith"]
        del settings["inith"]
        return settings

    def report(self, solver: Any, t: float, z: Array, *rest: Any) -> bool:
        stop = super().report(solver, t, z)
        if self.attempts.retrying and not stop:
            self.attempts.retrying, stop = False, True
        return stop

    def call(self, solver: Any, options: dict[str, Any]) -> None:
        solver.integrate(self.attempts.t, self.attempts.z.copy(), self.equation.t_end, options)
        self.equation.count(factorizations=solver.statistics["njacs"])


class Rodas(Driver):
    """It never ends a step on NaN, so it is stopped on a constant velocity, which any short step passes."""

    _resting: Array | float = 0.0

    def function(self, t: float, z: Array, *zp: Array) -> Array:
        velocity = self.attempts.evaluate(t, self.equation.rhs, z)
        if velocity is not None and t == self.attempts.t:
            self._resting = velocity
        return np.zeros(self.size) + self._resting if velocity is None else velocity

    def jacobian(self, t: float, z: Array) -> Array:
        matrix = self.attempts.evaluate(t, self.equation.jacobian, z)
        return np.zeros((self.size, self.size)) if matrix is None else matrix


class ODASSL(Driver):
    """It factors each Jacobian once, and has no interpolant.

    Its wrapper takes no Jacobian, and its own differences are too coarse for an ensemble that is thin across
    the constraints. But it probes one unknown after another from the latest state, so those probes are
    answered from the analytic Jacobian.
    """

    fixed: ClassVar[dict[str, Any]] = {}

    def __init__(self, solver: str, equation: Any, options: dict[str, Any]) -> None:
        super().__init__(solver, equation, options)
        self._latest, self._column = (math.nan, equation.z0, equation.zp0, equation.z0), 0
        self._matrix: Array = np.empty((0, 0))

    @staticmethod
    def problem(problems: Any, function: Any, t: float, z: Array, zp: Any) -> Any:
        return problems.Overdetermined_Problem(function, z, zp, t)

    @staticmethod
    def set(solver: Any, name: str, value: Any) -> None:
        """Assimulo's check of the order is inverted: it refuses exactly the valid ones."""
        if name == "maxord":
            solver.options[name] = min(checks.integer(value, name), BDF_ORDER)
        else:
            setattr(solver, name, value)

    def function(self, t: float, z: Array, *zp: Array) -> Array:
        (time, state, rate, residual), k = self._latest, self._column
        if t != time or np.flatnonzero(z != state).tolist() != [k]:
            residual = or_nan(self.attempts.evaluate(t, self.equation.residual, z, *zp), self.size)
            self._latest, self._column = (t, z.copy(), zp[0].copy(), residual), 0
            return residual
        if k == 0:
            cj = (zp[0][0] - rate[0]) / (z[0] - state[0])
            self._matrix = or_nan(self.attempts.evaluate(t, self.equation.jacobian, state, cj), (self.size, self.size))
        self._column += 1
        return residual + (z[k] - state[k]) * self._matrix[:, k]

    def report(self, solver: Any, t: float, z: Array, *rest: Any) -> bool:
        return self.attempts.report(t, z, zp=rest[0])

    def call(self, solver: Any, options: dict[str, Any]) -> None:
        attempts = self.attempts
        solver.integrate(attempts.t, attempts.z.copy(), np.array(attempts.zp), self._horizon(), options)
        self.equation.count(factorizations=solver.statistics["njacs"])

    def _horizon(self) -> float:
        """Return the end of this attempt. DASSL's least step is the rounding error of that end, however far it is."""
        return min(self.equation.t_end, self.attempts.t + _DASSL_REACH * self.attempts.h)


class GLIMDA(Driver):
    """Called below Assimulo's class, which withholds the Jacobian. Only NaN stops it, and that is silent."""

    recovers = True
    fixed: ClassVar[dict[str, Any]] = {}
    #: Assimulo's fixed settings for the code's step and order control, and its print level for silence.
    _CONTROL, _SILENT = (0.1, 0.1, 0.1, 0.1, 2.0, 0.5), 1

    @staticmethod
    def problem(problems: Any, function: Any, t: float, z: Array, zp: Any) -> Any:
        return problems.Implicit_Problem(function, z, zp, t)

    def call(self, solver: Any, options: dict[str, Any]) -> None:
        from assimulo.lib.glimda import glimda

        dae, attempts = self.equation, self.attempts

        def residual(zp: Array, z: Array, t: float) -> Array:
            return or_nan(attempts.evaluate(t, dae.residual, z, zp), self.size)

        def by_rate(zp: Array, z: Array, t: float, out: Array, code: int) -> None:
            out[:] = np.diag(np.arange(self.size) < dae.n_differential)

        def by_state(zp: Array, z: Array, t: float, out: Array, code: int) -> None:
            out[:] = or_nan(attempts.evaluate(t, dae.jacobian, z, 0.0), out.shape)

        def identity(z: Array, t: float, out: Array, code: int) -> None:
            out[:] = np.eye(self.size)

        def report(first: int, t: float, h: float, order: int, z: Array, zp: Array) -> None:
            attempts.report(t, z, zp=zp)

        whole = [self._SILENT, solver.newt, solver.maxord, solver.minord, 1, 0, 5, UNLIMITED, solver.maxretry]
        real = [*self._CONTROL, solver.maxh, min(solver.minh, EPS * solver.inith), 0.001, 0.8, 0.0]
        functions = residual, (lambda z, t: z), by_rate, by_state, identity
        start = attempts.t, dae.t_end, attempts.z.copy(), np.array(attempts.zp), solver.inith
        # The tolerances are vectors, no derivative is differenced, and the leading term is constant.
        flags = 1, 0, 0, 0, 0, 1
        *_, counts, code = glimda(
            *functions, *start, solver.atol, np.full(self.size, dae.rtol), *flags, whole, real, report
        )
        dae.count(factorizations=counts[5])
        if code:
            raise StepFailure(f"GLIMDA gave up with its error code {code}.")


@cache
def _reporting(kind: type) -> type:
    """Return a subclass that hands each step to the driver in its options, which come last."""

    def report_solution(solver: Any, *arguments: Any) -> bool:
        return arguments[-1]["driver"].report(solver, *arguments)

    return type(kind.__name__, (kind,), {"report_solution": report_solution})


@contextmanager
def _alone(solver: str) -> Iterator[None]:
    """Wait for other threads' runs of a Fortran code, and refuse a run within a run."""
    if solver not in _LOCKS:
        yield
        return
    with _LOCKS[solver]:
        if solver in _RUNNING:
            raise RuntimeError(
                f"{solver} is not re-entrant, so it cannot run inside its own run. Use another method there."
            )
        try:
            _RUNNING.add(solver)
            yield
        finally:
            _RUNNING.discard(solver)
