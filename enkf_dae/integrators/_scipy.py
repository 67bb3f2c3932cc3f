"""Any subclass of SciPy's OdeSolver, on the flow with the multipliers eliminated."""

import inspect
import math
import warnings
from abc import abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import dataclass, fields, replace
from functools import cache
from typing import Any

import numpy as np

from .._basics import ROUNDING, Array, checks
from .._basics.machine.overlap import SharedContext
from .._basics.run_checks import SCIPY_RTOL
from ._attempts import Attempts, or_nan
from ._base import COMPLEX_DENSE_LIMIT, DENSE_LIMIT, Adaptive, StepFailure, Traits, take_shared_options
from ._equations import ODE, Interpolant
from ._scipy_dense import CheckedDenseOutput, DenseOutput
from ._shield import NoShield, Shield

_ANY = Traits(dae=False, least_rtol=SCIPY_RTOL)
_OWN = replace(_ANY, high_order=True, newton=True)
_IMPLICIT = replace(_OWN, implicit=True, size_limit=DENSE_LIMIT)
#: SciPy's own solvers. Steps of order 8 cross the first few time scales better in t than in its logarithm.
_KNOWN = {
    "DOP853": replace(_OWN, calibration=(0.15, 0.0), time_scale=10.0),
    "RK45": replace(_OWN, calibration=(0.1, 0.0)),
    "RK23": replace(_OWN, calibration=(0.03, 0.0), high_order=False),
    "Radau": replace(_IMPLICIT, calibration=(0.3, 0.0), size_limit=COMPLEX_DENSE_LIMIT),
    "BDF": replace(_IMPLICIT, calibration=(0.02, 1 / 6), multistep=True),
    "LSODA": replace(_IMPLICIT, calibration=(0.05, 0.1), multistep=True),
}
#: The arguments that the run supplies; and those that contradict its dense Jacobian, or that LSODA ignores.
_SUPPLIED = ("self", "fun", "t0", "y0", "t_bound", "vectorized", "support_complex", "rtol", "atol", "jac")
_UNHONOURED = ("jac_sparsity", "lband", "uband", "min_step")
_NESTED = " It fails like this if the model itself calls odeint or LSODA, which is not re-entrant; use 'bdf' then."


class _Leave(BaseException):
    """Ends a step of a solver that is written in Python."""


@dataclass(frozen=True, kw_only=True)
class _Adapter(Adaptive):
    @abstractmethod
    def _solver(self) -> tuple[type, dict[str, Any]]:
        """Return the class, and the options for it."""

    def integrate(self, ode: ODE, /) -> None:
        kind, options = self._solver()
        _Run(ode, kind, options).run()

    def _traits(self) -> Traits:
        kind = self._solver()[0]
        named, known = _parameters(kind), _known_base(kind)
        if known is not None:
            return replace(_KNOWN[known], controls_error="rtol" in named, proven=_is_scipys(kind))
        traits = replace(_ANY, controls_error="rtol" in named, proven=False)
        # An implicit solver of unknown kind may leave `nlu` at zero whatever it does.
        return replace(traits, size_limit=DENSE_LIMIT, counts_factorizations=False) if "jac" in named else traits


@dataclass(frozen=True, kw_only=True)
class DOP853(_Adapter):
    """The Dormand-Prince method of order 8, from SciPy, on the stabilised flow with λ eliminated.

    Explicit, and the fastest method on the plain flow. Inflation makes the flow stiff, and the cost
    then grows in proportion to t: use `IDA`.

    Parameters
    ----------
    project, log_time, calibrate, max_steps : optional
        As for `integrators.Integrator`.

    References
    ----------
    `scipy.integrate.DOP853`.
    """

    name = "dop853"

    def _solver(self) -> tuple[type, dict[str, Any]]:
        return _checked_solver("DOP853"), {}


@dataclass(frozen=True, init=False)
class SciPy(_Adapter):
    """Any subclass of `scipy.integrate.OdeSolver`, on the stabilised flow with λ eliminated.

    The class itself may be given as ``method=``; this object adds options. A solver whose constructor
    names `jac` gets the assembled analytic Jacobian, and is limited to 4,000 unknowns, or 2,000 for Radau.
    One that does not name `rtol` is taken to have no error control.

    Parameters
    ----------
    solver : class or str
        The class, or the name of one in `scipy.integrate`.
    project, log_time, calibrate, max_steps : optional
        As for `integrators.Integrator`.
    **options
        Others that its constructor names, such as `max_step`. Steps are in log time unless ``log_time=False``.
    """

    solver: type
    options: tuple[tuple[str, Any], ...]

    def __init__(self, solver: type | str, **options: Any) -> None:
        vars(self)["solver"] = _checked_solver(solver)
        take_shared_options(self, Adaptive, options)
        for name in options.keys() & {"first_step", "max_step"}:
            if options[name] is None or options[name] == math.inf:
                del options[name]
            else:
                options[name] = checks.number(options[name], f"{name} of {self.name}")
        vars(self)["options"] = tuple(options.items())

    @property
    def name(self) -> str:
        return self.solver.__name__.lower() if _is_scipys(self.solver) else self.solver.__name__

    def _solver(self) -> tuple[type, dict[str, Any]]:
        return self.solver, dict(self.options)

    def _options(self) -> dict[str, Any]:
        return {option.name: getattr(self, option.name) for option in fields(Adaptive)} | dict(self.options)

    def _option_names(self) -> list[str]:
        own = [name for name in _parameters(self.solver) if name not in (*_SUPPLIED, *_UNHONOURED, "**")]
        return [*(option.name for option in fields(Adaptive)), *own]


class _Run:
    """One segment of a solver. Only the explicit Runge-Kutta methods can be trusted to step back from NaN."""

    def __init__(self, ode: ODE, kind: type, options: dict[str, Any]) -> None:
        known = _known_base(kind)
        self._ode, self._kind, self._options, self._named = ode, kind, options, _parameters(kind)
        self._compiled, self._interpolates = known == "LSODA", _interpolates(kind)
        self._recovers = known is not None and not _KNOWN[known].implicit
        self._attempts = Attempts(ode, Shield() if self._compiled else NoShield(), self._recovers)

    def run(self) -> None:
        with _without_warnings if self._compiled else nullcontext():
            self._attempts.run(self._attempt)

    def _attempt(self) -> None:
        attempts, solver = self._attempts, None
        try:
            solver = self._solver()
            if self._recovers and _is_scipys(self._kind):
                # Its three wrappers only count and convert, and cost a tenth of a small evaluation.
                solver.fun = self._ode.rhs
            if "rtol" in self._named and np.any(
                np.asarray(getattr(solver, "rtol", 0), float) > self._ode.rtol * (1 + ROUNDING)
            ):
                raise ValueError(
                    f"{self._kind.__name__} was given rtol = {self._ode.rtol:.3g}, but runs at "
                    f"{np.max(solver.rtol):.3g}. Its constructor must pass the tolerances on."
                )
            while True:
                message = solver.step()
                if solver.status == "failed":
                    raise StepFailure(f"{self._kind.__name__} reports: {message}" + _NESTED * self._compiled)
                if not (solver.t > attempts.t or attempts.leaving):
                    raise StepFailure("the step fell to the rounding error of time.")
                if attempts.report(solver.t, solver.y, self._interpolant(solver)):
                    return
        except _Leave:
            return
        finally:
            if solver is not None:
                if solver.nlu:
                    self._ode.count(factorizations=solver.nlu)
                if _is_scipys(self._kind):
                    # It refers to itself, so its arrays would wait for the garbage collector. Nobody else holds it.
                    vars(solver).clear()

    def _solver(self) -> Any:
        """A constructor with further keywords may need those that it does not name, or refuse them."""
        ode, arguments = self._ode, self._arguments()
        offered = {"rtol": ode.rtol, "atol": ode.atol, "vectorized": False} if "**" in self._named else {}
        offered = {name: value for name, value in offered.items() if name not in arguments}
        while True:
            try:
                solver = self._kind(
                    self._rhs, self._attempts.t, self._attempts.z.copy(), ode.t_end, **arguments | offered
                )
                break
            except TypeError as error:
                if not (refused := [name for name in offered if repr(name) in str(error)]):
                    raise
                del offered[refused[0]]
        # Only in SciPy's solvers is the meaning of this attribute known. A subclass may have set a lower one.
        if "max_step" not in self._options and _known_base(self._kind):
            with suppress(AttributeError):
                solver.max_step = min(solver.max_step, ode.max_step)
        return solver

    def _interpolant(self, solver: Any) -> Interpolant | None:
        if self._recovers:
            return CheckedDenseOutput(solver, self._ode, self._attempts.z)
        return DenseOutput(solver) if self._interpolates else None

    def _arguments(self) -> dict[str, Any]:
        ode, attempts = self._ode, self._attempts
        offered = {"rtol": ode.rtol, "atol": ode.atol, "jac": self._jacobian}
        arguments: dict[str, Any] = {
            name: value for name, value in offered.items() if name in self._named
        } | self._options
        if (self._compiled and "max_step" in self._named) or _has_no_step_limit(self._kind):
            arguments.setdefault("max_step", ode.max_step)
        if _names_vectorized(self._kind):
            arguments["vectorized"] = False
        if "first_step" in self._named and (attempts.retrying or "first_step" in arguments):
            arguments["first_step"] = min(
                attempts.h if attempts.retrying else arguments["first_step"], ode.t_end - attempts.t
            )
        return arguments

    def _rhs(self, t: float, z: Array) -> Array:
        if self._recovers:
            return self._ode.rhs(t, z)
        return self._checked(self._attempts.evaluate(t, self._ode.rhs, z), len(z))

    def _jacobian(self, t: float, z: Array) -> Array:
        return self._checked(self._attempts.evaluate(t, self._ode.jacobian, z), (len(z), len(z)))

    def _checked(self, values: Array | None, shape: int | tuple[int, int]) -> Array:
        if values is None and self._attempts.leaving and not self._compiled:
            raise _Leave
        return or_nan(values, shape)


def is_ode_solver(value: Any) -> bool:
    from scipy.integrate import OdeSolver

    return isinstance(value, type) and issubclass(value, OdeSolver) and value is not OdeSolver


def _checked_solver(solver: Any) -> type:
    from scipy import integrate

    if isinstance(solver, str):
        names = {name.lower(): name for name in _KNOWN}
        return getattr(integrate, checks.choice(names.get(solver.lower(), solver), "solver", _KNOWN))
    if not is_ode_solver(solver):
        raise TypeError(f"solver must be a subclass of scipy.integrate.OdeSolver, not {solver!r}.")
    return solver


def _is_scipys(kind: type) -> bool:
    return kind.__module__.startswith("scipy.")


def _known_base(kind: type) -> str | None:
    return next((base.__name__ for base in kind.__mro__ if _is_scipys(base) and base.__name__ in _KNOWN), None)


def _interpolates(kind: Any) -> bool:
    """Tell whether a solver has replaced either of the base class's stubs for dense output."""
    return any(
        vars(base).keys() & {"dense_output", "_dense_output_impl"}
        for base in kind.__mro__
        if base.__name__ != "OdeSolver"
    )


@cache
def _names_vectorized(kind: type) -> bool:
    return "vectorized" in inspect.signature(kind).parameters


@cache
def _has_no_step_limit(kind: type) -> bool:
    """Tell whether a solver that is not built on one of SciPy's takes a `max_step`, which is infinite by default."""
    parameter = inspect.signature(kind).parameters.get("max_step")
    return _known_base(kind) is None and parameter is not None and parameter.default == math.inf


@cache
def _parameters(kind: type) -> list[str]:
    """Return the names that the constructor takes, and "**" if it takes others too.

    Further keywords are assumed to go to the base class, unless they have SciPy's name for those it drops.
    """
    names: list[str] = []
    for base in (base for base in kind.__mro__[:-1] if "__init__" in vars(base)):
        parameters = inspect.signature(vars(base)["__init__"]).parameters.values()
        names += [p.name for p in parameters if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)]
        rest = [p.name for p in parameters if p.kind is p.VAR_KEYWORD]
        if not rest or _is_scipys(base) or (rest == ["extraneous"] and _known_base(kind) is None):
            break
        names.append("**")
    return list(dict.fromkeys(names))


@contextmanager
def _ignoring_lsoda() -> Iterator[None]:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "lsoda: ")
        yield


_without_warnings = SharedContext(_ignoring_lsoda)
