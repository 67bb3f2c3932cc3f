"""An integrator that takes a given number of equal steps, as a stepper of the ensemble."""

from numbers import Integral
from typing import Any

from ..._basics import Caveat
from ..._flow.flow import Flow
from ..._problem.problem import require_equalities
from ..._setup.setup import Setup
from ...integrators._base import Adaptive, M, Method, traits_of, with_options
from ...integrators._fixed.base import FixedStep
from .adaptive import AdaptiveStepper
from .protocol import Stepper
from .tolerance import Request


def has_fixed_steps(method: Method) -> bool:
    """Tell whether it is an integrator without error control that has the option `steps`."""
    return isinstance(method, Adaptive) and steps_of(method) > 0 and not traits_of(method).controls_error


def steps_of(method: Method) -> int:
    steps = getattr(method, "steps", 0)
    return int(steps) if isinstance(steps, Integral) else 0


def with_steps(method: M, steps: float) -> M:
    count = max(round(steps), 1)
    return with_options(method, steps=count, max_steps=max(method.max_steps, count))


class FixedStepper(AdaptiveStepper):
    """A user's own is allowed what any of their integrators is, since it may use the tolerances for something."""

    reports_drift = divides_interval = True

    def check(self, setup: Setup) -> None:
        if isinstance(self.method, FixedStep):
            cure = "Their kinks would spoil its order: use 'ida' or 'dop853'."
            require_equalities(setup.problem, f"Method {self.method.name!r}", cure)
        super().check(setup)

    def tolerance(self, rtol: Any, atol: Any, dimension: int) -> Request:
        if isinstance(self.method, FixedStep) and not (rtol is None and atol is None):
            raise ValueError(
                f"Method {self.method.name!r} has no error control, so it cannot honour rtol or atol. Set its steps."
            )
        return super().tolerance(rtol, atol, dimension)

    def refined(self, request: Request, factor: float) -> tuple[Stepper, Request]:
        return FixedStepper(with_steps(self.method, steps_of(self.method) * factor)), request

    def caveats(self, flow: Flow) -> list[Caveat]:
        return [] if isinstance(self.method, FixedStep) else super().caveats(flow)
