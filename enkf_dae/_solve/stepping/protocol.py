"""What a method owes the time loop: accepted steps, each with an interpolant."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

from ..._basics import Array, BadValue, Caveat
from ..._basics.run_checks import DEFAULT_RTOL
from ..._flow.clock import PLAIN_TIME, Clock
from ..._flow.flow import Flow, Point
from ..._flow.forcing import Forcing
from ..._setup.setup import Setup
from ...integrators._base import Method
from .tolerance import Request, Schedule

#: Members (J, r), and the integrator's own multipliers where those are to be reported.
State = tuple[Array, Array | None]


@dataclass(frozen=True)
class Segment:
    """A stretch of the run with one tolerance: the error allowed in x is ``atol + rtol |x|``."""

    flow: Flow
    point: Point
    t: float
    t_final: float
    rtol: float
    atol: Array | float
    forcing: Forcing | None = None
    #: Whether an inequality has acted before it, so that the velocity has kinks.
    kinked: bool = False
    #: The highest order to use, if that is not the method's own.
    max_order: int | None = None

    def time(self, clock: Clock, s: float) -> float:
        """Return the time at s, landing on `t_final` exactly."""
        return self.t_final if s >= clock.of(self.t_final) else min(clock.time(s), self.t_final)


@dataclass(slots=True)
class Step:
    """An accepted step.

    Attributes
    ----------
    nearby : Point
        The flow at a state within the step's tolerance of `state`, so that watching costs no evaluation.
    interpolate : callable
        The state at a time within the step. It is valid only until the next step is taken.
    clock : Clock
        The variable in which the interpolant is a polynomial.
    kinked : bool
        Whether an inequality has acted in any evaluation so far.
    """

    t: float
    state: State
    nearby: Point
    interpolate: Callable[[float], State]
    clock: Clock = PLAIN_TIME
    kinked: bool = False

    def state_at(self, t: float) -> State:
        return self.state if t == self.t else self.interpolate(t)


class Observer(Protocol):
    """The time loop, as a stepper sees it."""

    def accept(self, step: Step) -> bool:
        """Take a step, and tell whether to go on."""

    def reject(self, error: BadValue) -> None:
        """Note an unusable trial state. Raises if they persist."""


class Stepper(ABC):
    """A method at work in one run. As it stands, it has no error control.

    Attributes
    ----------
    adaptive : bool
        Whether it heeds `rtol` and `atol`.
    projects : bool
        Whether its states are projected onto the constraints before they are returned.
    controls_drift : bool
        Whether the drift is in proportion to the tolerance, and dies out when that is lowered.
    can_stall : bool
        Whether a stall is a fault, because its steps should grow with t.
    follows_flow : bool
        Whether it integrates the flow's own velocity, and does not solve for feasible states.
    reports_drift : bool
        Whether its drift is a result, which does not end the run.
    divides_interval : bool
        Whether it has a number of steps, and not a length.
    order : float
        That of a method with fixed steps, if it is known.
    proven : bool
        Whether its errors are known to follow the tolerances.
    counts_factorizations : bool
        Whether their count is known.
    """

    adaptive, projects, controls_drift, can_stall = False, True, False, False
    follows_flow = proven = reports_drift = divides_interval = False
    order = math.inf

    def __init__(self, method: Method) -> None:
        self.method, self.counts_factorizations = method, True

    def check(self, setup: Setup) -> None:  # noqa: B027
        """Raise, before any model run, if the method cannot do what is asked."""

    def tolerance(self, rtol: Any, atol: Any, dimension: int) -> Request:
        """Check the tolerances that the user gave."""
        if not (rtol is None and atol is None):
            raise ValueError(
                f"Method {self.method.name!r} has no error control, so it cannot honour rtol or atol. "
                "Set its step with IMEX(step_fraction=...) or IMEX(dt=...)."
            )
        return Request(DEFAULT_RTOL, None)

    def schedule(self, flow: Flow, request: Request, perturbed: bool) -> Schedule:
        """Return the local tolerances of the run."""
        return Schedule(request)

    def refined(self, request: Request, factor: float) -> "tuple[Stepper, Request]":
        """Return a fresh stepper and its tolerances, for a run whose error is about `factor` times smaller."""
        raise ValueError(f"Method {self.method.name!r} cannot be verified.")

    def caveats(self, flow: Flow) -> list[Caveat]:
        """Return whatever keeps the method from the accuracy that was asked for."""
        return []

    @abstractmethod
    def march(self, segment: Segment, observer: Observer) -> None:
        """Hand steps to the observer until it declines more. Raises StepFailure."""
