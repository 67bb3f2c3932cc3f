"""The methods by name, and the stepper for each."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

from ..._basics import checks
from ...integrators._assimulo.ida import AssimuloIDA
from ...integrators._assimulo.radau5 import Radau5
from ...integrators._assimulo.solvers import SOLVERS, Assimulo
from ...integrators._base import Adaptive, Method, traits_of
from ...integrators._cvode import CVODE
from ...integrators._fixed.bdf import BDF
from ...integrators._fixed.runge_kutta import RungeKutta
from ...integrators._ida import IDA
from ...integrators._scipy import DOP853, SciPy, is_ode_solver
from ...integrators._sundae import MISSING, is_available
from .adaptive import AdaptiveStepper
from .fixed import FixedStepper, has_fixed_steps, steps_of, with_steps
from .imex import IMEX, IMEXStepper, scaled_imex
from .protocol import Stepper

#: Each makes a method from its options.
METHODS: dict[str, Callable[..., Method]] = {
    "ida": IDA,
    "dop853": DOP853,
    "imex": IMEX,
    "runge-kutta": partial(RungeKutta, tableau="radau2a-3"),
    "fixed-bdf": partial(BDF, order=2),
    "assimulo-ida": AssimuloIDA,
    "radau5": Radau5,
    "cvode": CVODE,
    **{name: partial(SciPy, name) for name in ("rk45", "radau", "bdf", "lsoda")},
    **{solver.name: partial(Assimulo, name) for name, solver in SOLVERS.items()},
}


def as_method(method: Any) -> Method:
    """Return the method that a name, an options object, a class or None stands for."""
    if isinstance(method, Method):
        return method
    if method is None:
        if is_available():
            return IDA()
        warnings.warn(f"Using 'dop853', which is slow with inflation. Method 'ida' {MISSING}", stacklevel=3)
        return DOP853()
    if isinstance(method, str):
        return METHODS[checks.choice(method, "method", METHODS)]()
    if is_ode_solver(method):
        return SciPy(method)
    raise TypeError(
        "method must be a name such as 'ida' or an object such as IDA(), or a subclass of "
        f"scipy.integrate.OdeSolver, not {method!r}."
    )


def takes_dae(method: Method) -> bool:
    return isinstance(method, Adaptive) and traits_of(method).dae


def stepper_for(method: Method) -> Stepper:
    if isinstance(method, IMEX):
        return IMEXStepper(method)
    assert isinstance(method, Adaptive)
    return FixedStepper(method) if has_fixed_steps(method) else AdaptiveStepper(method)


def scaled(method: Method, factor: float) -> Method:
    """Return a method with fixed steps, with their length multiplied by `factor`."""
    return scaled_imex(method, factor) if isinstance(method, IMEX) else with_steps(method, steps_of(method) / factor)
