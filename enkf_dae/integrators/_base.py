"""The options that methods share, and what the time loop needs to know of each."""

import json
import re
from abc import ABC, abstractmethod
from copy import copy
from dataclasses import dataclass, fields, replace
from typing import Any, TypeVar

import numpy as np

from .._basics import checks
from .._basics.run_checks import ALL_FORMULATIONS
from ._equations import DAE

#: The highest order at which backward differentiation formulas are of practical use.
BDF_ORDER = 5
#: The most unknowns that a dense method handles in seconds.
DENSE_LIMIT = 4000
#: The same for one that factors complex matrices too.
COMPLEX_DENSE_LIMIT = 2000

M = TypeVar("M", bound="Method")


class StepFailure(Exception):
    """Raised by an integrator that cannot take another step, with the reason as a sentence.

    The run ends with the status ``step_failed``, or ``bad_value`` if the model has just given NaN.
    """


class UnusableStep(StepFailure):
    """The equation is not finite at the end of a step that the integrator accepted."""


@dataclass(frozen=True, kw_only=True)
class Traits:
    """What the time loop must know of an integrator. The defaults assume little.

    Attributes
    ----------
    dae : bool
        Whether it takes a `DAE`, and not an `ODE`.
    calibration : (factor, power)
        The local tolerance is ``factor * rtol * (rtol / 1e-6)**power``. Local errors add up over more steps
        as it tightens, and these two keep the global error in proportion to rtol.
    least_rtol : float
        The lowest tolerance that the library takes.
    controls_error : bool
        Whether it heeds the tolerances at all.
    proven : bool
        Whether its errors are known to follow them. Any other must show that, by the steps that it takes.
    high_order : bool
        Whether its drift is in proportion to the tolerance, and dies out when that is lowered.
    implicit : bool
        Whether its steps grow with t on a stiff flow, so that a stall is a fault.
    multistep : bool
        Whether it never evaluates at a step's end, so that its last Newton iterate should stand in for that.
    size_limit : int or None
        The most unknowns for a dense method.
    newton : bool
        Whether the Jacobian serves only Newton's method, so that a cheaper approximation will do.
    combined : bool
        Whether z' may appear in the algebraic equations. It then asks for linear algebra only at the
        state of its latest residual.
    takes_preconditioned : bool
        Whether it may be given a `PreconditionedDAE`.
    lowers_order : bool
        Whether its `max_order` may be lowered where inequalities switch at every step.
    time_scale : float
        The multiple of the initial time scale from which log time counts.
    counts_factorizations : bool
        Whether a count of zero can be believed before it has reported any.
    """

    dae: bool = True
    calibration: tuple[float, float] = (1.0, 0.0)
    least_rtol: float = 0.0
    controls_error: bool = True
    proven: bool = True
    high_order: bool = False
    implicit: bool = False
    multistep: bool = False
    size_limit: int | None = None
    newton: bool = False
    combined: bool = False
    takes_preconditioned: bool = False
    lowers_order: bool = False
    time_scale: float = 1.0
    counts_factorizations: bool = True


@dataclass(frozen=True, kw_only=True)
class Method:
    """A way to step, and its options."""

    max_steps: int = 100_000

    def __post_init__(self) -> None:
        object.__setattr__(self, "max_steps", checks.integer(self.max_steps, "max_steps"))

    @property
    def name(self) -> str:
        """The name in reports and saved results."""
        return type(self).__name__

    def _options(self) -> dict[str, Any]:
        return {option.name: getattr(self, option.name) for option in fields(self)} | vars(self)

    def _option_names(self) -> list[str]:
        return [option.name for option in fields(self)]


@dataclass(frozen=True, kw_only=True)
class Adaptive(Method, ABC):
    """An integrator with error control, of a DAE or an ODE."""

    project: bool = True
    log_time: bool = True
    calibrate: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        for option in ("project", "log_time", "calibrate"):
            object.__setattr__(self, option, checks.flag(getattr(self, option), option))

    @abstractmethod
    def integrate(self, equation: Any, /) -> None:
        """Take steps from the start, and hand each to ``accept`` until that returns False."""

    @abstractmethod
    def _traits(self) -> Traits: ...

    def _require_library(self) -> None:
        """Raise ImportError if the library is missing, or ValueError if it refuses an option."""


@dataclass(frozen=True, kw_only=True)
class Integrator(Adaptive):
    """The base class of a DAE stepper. Subclass it, write `integrate`, and pass an instance as ``method=``.

    For options of your own, make the subclass a ``dataclass(frozen=True)``. They are saved with each
    result. For an ODE stepper, subclass `scipy.integrate.OdeSolver` instead.

    Parameters
    ----------
    formulation : {"index1", "unstabilized", "index2", "ggl", "complementarity"}, optional
        The stabilised index-1 form, the same without stabilisation, the paper's index-2 form, or the
        Gear-Gupta-Leimkuhler form. Inequalities need "index1", which then eliminates the multipliers, or
        "complementarity", which keeps them among the unknowns.
    project : bool, optional
        If False, return the integrator's own members, drift included, and its own multipliers,
        which have no error control.
    log_time : bool, optional
        If False, step in t rather than in ``log(1 + t/τ)``.
    calibrate : bool, optional
        By default the local tolerance is `rtol` times a factor for each library, and is lowered, by a
        restart, as the ensemble shrinks. If False, the integrator gets `rtol` and `atol` as given, once.
        Its unknowns are measured in initial spreads, so `atol` is too. It is one number, by default `rtol`.
    max_steps : int, optional
        End with the status ``step_limit`` after this many steps.

    Attributes
    ----------
    controls_error : bool
        Set it to False in a subclass that ignores the tolerances, as one with fixed steps does. It is then never
        restarted, each result says that its error has no control, and it cannot serve as a reference.
    steps : int
        Give such a subclass this option if it takes that many equal steps. `verify` and the studies then refine it
        through that, and its drift never ends a run.
    """

    formulation: str = "index1"
    controls_error = True

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.choice(self.formulation, "formulation", ALL_FORMULATIONS)

    @abstractmethod
    def integrate(self, dae: DAE, /) -> None:
        """Take steps from ``dae.t0``, and hand each to `DAE.accept` until that returns False.

        One run may call this several times, each with a later start and lower tolerances.

        Raises
        ------
        StepFailure
            If no step can be taken.
        """

    def _traits(self) -> Traits:
        return Traits(counts_factorizations=False)


@dataclass(frozen=True, kw_only=True)
class BDFIntegrator(Integrator):
    """A DAE integrator of variable order."""

    max_order: int = BDF_ORDER

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "max_order", checks.integer(self.max_order, "max_order"))
        if self.max_order > BDF_ORDER:
            raise ValueError(f"max_order must be between 1 and {BDF_ORDER}, not {self.max_order}.")

    def _traits(self) -> Traits:
        full_order = self.max_order == BDF_ORDER
        return Traits(
            calibration=(0.04, 1 / 6), high_order=full_order, implicit=True, multistep=True, newton=True, combined=True
        )


def traits_of(method: Adaptive) -> Traits:
    traits, is_ours = method._traits(), type(method).integrate.__module__.startswith(f"{__package__}.")
    controls_error = checks.flag(getattr(method, "controls_error", True), "controls_error")
    return replace(traits, controls_error=traits.controls_error and controls_error, proven=traits.proven and is_ours)


def require_library(method: Adaptive) -> None:
    method._require_library()


def option_names(method: Method) -> list[str]:
    """Return the options that a method of this kind takes."""
    return method._option_names()


def options_of(method: Method) -> dict[str, Any]:
    """Return a method's options as plain data, which a saved result gives back unchanged."""

    def plain(value: Any) -> Any:
        if isinstance(value, np.ndarray | np.generic):
            return value.tolist()
        # The text of most objects holds their address, which would make every checkpoint look foreign.
        return getattr(value, "__qualname__", None) or re.sub(r" at 0x\w+", "", repr(value))

    given = {name: value for name, value in method._options().items() if not name.startswith("_")}
    return json.loads(json.dumps(given, default=plain, skipkeys=True), parse_constant=str)


def with_options(method: M, **changes: Any) -> M:
    """Return a copy with other values of the shared options, whatever the subclass's constructor takes."""
    changed = copy(method)
    vars(changed).update(changes)
    changed.__post_init__()
    return changed


def take_shared_options(method: Method, kind: type[Method], options: dict[str, Any]) -> None:
    """Check the names in `options`, and move those of the dataclass `kind` to a method with its own constructor."""
    for name in options:
        if name in ("rtol", "atol"):
            raise ValueError(f"Give {name} to solve. With calibrate=False here, it reaches the solver unchanged.")
        checks.choice(name, f"An option of {method.name}", option_names(method))
    vars(method).update({option.name: options.pop(option.name, option.default) for option in fields(kind)})
    method.__post_init__()
