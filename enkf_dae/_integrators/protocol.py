"""What an integrator owes the time loop: accepted steps, each with an interpolant."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, Protocol

import numpy as np

from .._dynamics.clock import Clock
from .._dynamics.flow import Flow, Point
from .._dynamics.forcing import Forcing
from .._problem import checks
from .._problem.calls import BadValue
from .._problem.checks import Array

#: Members (J, r), and the integrator's own multipliers where those are to be reported.
State = tuple[Array, Array | None]


class StepFailure(Exception):
    """The integrator cannot take another step."""


@dataclass(frozen=True)
class Leg:
    """A stretch of the run with one tolerance: the error allowed in x is ``atol + rtol |x|``."""

    flow: Flow
    t: float
    point: Point
    t_final: float
    rtol: float
    atol: Array
    forcing: Forcing | None = None

    def time(self, clock: Clock, s: float) -> float:
        """Return the time at s, landing on `t_final` exactly."""
        return self.t_final if s >= clock.of(self.t_final) else min(clock.time(s), self.t_final)

    def member_atol(self) -> Array:
        """Return `atol` for every coordinate of every member."""
        return np.tile(self.atol, len(self.point.x))


@dataclass(frozen=True)
class Step:
    """An accepted step.

    Attributes
    ----------
    nearby : Point
        The flow at a state within the step's tolerance of `state`, so that watching costs no evaluation.
    interpolate : callable or None
        The state at a time within the step. It is valid only until the next step is taken.
    """

    t: float
    state: State
    nearby: Point
    interpolate: Callable[[float], State] | None


class Observer(Protocol):
    """The time loop, as an integrator sees it."""

    def accept(self, step: Step) -> bool:
        """Take a step, and tell whether to go on."""

    def reject(self, error: BadValue) -> None:
        """Note an unusable trial state. Raises StepFailure if they persist."""


@dataclass(frozen=True, kw_only=True)
class Method(ABC):
    """An integrator and its options."""

    name: ClassVar[str]

    max_steps: int = 100_000

    def __post_init__(self) -> None:
        object.__setattr__(self, "max_steps", checks.integer(self.max_steps, "max_steps"))

    def _check(self, flow: Flow, perturbed: bool) -> None:
        """Raise, before any model run, if this method cannot do what is asked."""
        if perturbed:
            raise ValueError(f"Method {self.name!r} cannot integrate a perturbed system; use 'ida'.")

    def _perturbed_start(self, forcing: Forcing, flow: Flow) -> tuple[Point, Array | None]:
        """Return the start and its multipliers, made consistent with a perturbation."""
        return flow.first, None

    @property
    def _projects(self) -> bool:
        return True

    @property
    def _controls_drift(self) -> bool:
        """Whether the drift is in proportion to the tolerance, and dies out when that is lowered."""
        return False

    @abstractmethod
    def _march(self, leg: Leg, observer: Observer) -> None:
        """Hand steps to the observer until it declines more. Raises StepFailure."""


@dataclass(frozen=True, kw_only=True)
class AdaptiveMethod(Method):
    """An integrator with error control."""

    #: The local tolerance is ``factor * rtol * (rtol / 1e-6)**power``. Local errors add up over more
    #: steps as it tightens; these two keep the global error in proportion to rtol.
    _calibration: ClassVar[tuple[float, float]]

    project: bool = True
    log_time: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        for option in ("project", "log_time"):
            object.__setattr__(self, option, checks.flag(getattr(self, option), option))

    def _local_rtol(self, rtol: float) -> float:
        factor, power = self._calibration
        return factor * rtol * min(rtol / 1e-6, 1.0) ** power

    @property
    def _projects(self) -> bool:
        return self.project

    @property
    def _controls_drift(self) -> bool:
        return True
