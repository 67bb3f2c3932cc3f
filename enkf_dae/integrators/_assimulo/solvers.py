"""Assimulo's other solvers, by name."""

import math
from dataclasses import dataclass, fields, replace
from typing import Any

from ..._basics import ROUNDING, checks
from .._base import BDF_ORDER, COMPLEX_DENSE_LIMIT, DENSE_LIMIT, Adaptive, Integrator, Traits, take_shared_options
from .drivers import GLIMDA, LSODAR, ODASSL, CVode, Driver, Radau5ODE, Rodas
from .library import require_assimulo

_STEPS = ("inith", "maxh")
#: DASSL refuses a tolerance below a hundred rounding errors, aloud.
_DASSL_RTOL = 2 * ROUNDING
_DENSE = Traits(high_order=True, implicit=True, size_limit=DENSE_LIMIT, newton=True)
_DENSE_ODE = replace(_DENSE, dae=False)


@dataclass(frozen=True)
class _Solver:
    """A solver's name as a method, the options of Assimulo's that it takes, and the driver that runs it."""

    name: str
    options: tuple[str, ...]
    driver: type[Driver]
    traits: Traits


SOLVERS = {
    "ODASSL": _Solver(
        "odassl",
        ("maxord", *_STEPS),
        ODASSL,
        replace(_DENSE, calibration=(0.04, 1 / 6), multistep=True, combined=True, least_rtol=_DASSL_RTOL),
    ),
    "GLIMDA": _Solver(
        "glimda",
        ("maxord", "newt", *_STEPS),
        GLIMDA,
        replace(_DENSE, calibration=(0.03, 0.25), high_order=False),
    ),
    "CVode": _Solver(
        "assimulo-cvode",
        ("discr", "iter", "maxord", *_STEPS),
        CVode,
        replace(_DENSE_ODE, calibration=(0.02, 1 / 6), multistep=True, counts_factorizations=False),
    ),
    "RodasODE": _Solver(
        "rodasode", ("fac1", "fac2", "safe", *_STEPS), Rodas, replace(_DENSE_ODE, calibration=(0.1, 0.0), newton=False)
    ),
    "Radau5ODE": _Solver(
        "radau5ode",
        ("newt", "thet", "quot1", "quot2", "fac1", "fac2", "safe", *_STEPS),
        Radau5ODE,
        replace(_DENSE_ODE, calibration=(0.03, 0.1), size_limit=COMPLEX_DENSE_LIMIT),
    ),
    "LSODAR": _Solver(
        "lsodar", ("maxordn", "maxords", "maxh"), LSODAR, replace(_DENSE_ODE, calibration=(0.05, 0.1), multistep=True)
    ),
}
#: The open interval of each real option, and the closed one of each whole option. Outside them the codes crash,
#: complain aloud, or fall back on their defaults in silence.
_RANGES: dict[str, tuple[float, float]] = {
    **dict.fromkeys(_STEPS, (0.0, math.inf)),
    **dict.fromkeys(("thet", "quot1", "fac1"), (0.0, 1.0)),
    **dict.fromkeys(("quot2", "fac2"), (1.0, math.inf)),
    "safe": (0.001, 1.0),
    "newt": (1, 100),
    "maxord": (1, 12),
    "maxordn": (1, 12),
    "maxords": (1, BDF_ORDER),
}
_OWN_CLASSES = {"ida": "AssimuloIDA", "radau5dae": "Radau5"}
#: Options that may lower the order, or take Newton's method away.
_WEAKENING = {"maxord", "maxordn", "maxords", "iter"}


@dataclass(frozen=True, init=False)
class Assimulo(Integrator):
    """One of Assimulo's solvers. All are dense, and limited to 4,000 unknowns, or 2,000 for Radau5ODE.

    ========= ======================================= ===== =================================================
    `solver`  Method                                  Takes Its own options, besides `inith` and `maxh`
    ========= ======================================= ===== =================================================
    ODASSL    BDF of order 1 to 5                     DAE   maxord
    GLIMDA    General linear methods of order 1 to 3  DAE   maxord, newt
    CVode     BDF of order 1 to 5, or Adams           ODE   discr, iter, maxord
    RodasODE  Rosenbrock method of order 4            ODE   fac1, fac2, safe
    Radau5ODE Radau IIA of order 5                    ODE   newt, thet, quot1, quot2, fac1, fac2, safe
    LSODAR    Adams or BDF, as stiffness demands      ODE   maxordn, maxords; not `inith`
    ========= ======================================= ===== =================================================

    Each gets the analytic Jacobian; ODASSL, whose wrapper takes none, gets it as the answer to its own
    differences. RodasODE needs the exact one at every step, so for a callable model it costs many runs.

    Parameters
    ----------
    solver : str
    formulation, project, log_time, calibrate, max_steps : optional
        As for `integrators.Integrator`. Only a solver that takes a DAE has a choice of `formulation`.
    **options
        As in Assimulo's manual. Steps are in log time unless ``log_time=False``.
    """

    solver: str
    options: tuple[tuple[str, Any], ...]

    def __init__(self, solver: str, **options: Any) -> None:
        spelling = str(solver).lower()
        if spelling in _OWN_CLASSES:
            raise ValueError(f"Assimulo's {solver} has a class of its own: use enkf_dae.{_OWN_CLASSES[spelling]}().")
        known = {name.lower(): name for name in SOLVERS}
        vars(self)["solver"] = checks.choice(known.get(spelling, solver), "solver", SOLVERS)
        take_shared_options(self, Integrator, options)
        for name in options.keys() & _RANGES:
            options[name] = _checked(self.name, name, options[name])
        vars(self)["options"] = tuple(options.items())

    @property
    def name(self) -> str:
        return SOLVERS[self.solver].name

    def integrate(self, equation: Any, /) -> None:
        SOLVERS[self.solver].driver(self.solver, equation, dict(self.options)).run()

    def _traits(self) -> Traits:
        traits = SOLVERS[self.solver].traits
        return replace(traits, high_order=False, implicit=False) if _WEAKENING & dict(self.options).keys() else traits

    def _require_library(self) -> None:
        require_assimulo(self.name)
        SOLVERS[self.solver].driver.check_options(self.solver, dict(self.options))

    def _options(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self._shared_names()} | dict(self.options)

    def _option_names(self) -> list[str]:
        return [*self._shared_names(), *SOLVERS[self.solver].options]

    def _shared_names(self) -> list[str]:
        return [option.name for option in fields(Integrator if SOLVERS[self.solver].traits.dae else Adaptive)]


def _checked(method: str, name: str, value: Any) -> float:
    low, high = _RANGES[name]
    whole = isinstance(low, int)
    value = checks.integer(value, name) if whole else checks.number(value, name)
    if not (low <= value <= high if whole else low < value < high):
        raise ValueError(f"Method {method!r} needs {name} between {low:g} and {high:g}, not {value:g}.")
    return value
