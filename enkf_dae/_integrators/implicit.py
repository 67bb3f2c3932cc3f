"""What the three DAE integrators share: their options, and the system as their libraries see it."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from .._dynamics.clock import Clock
from .._dynamics.flow import Flow, Point
from .._dynamics.forcing import Forcing
from .._dynamics.newton import Newton
from .._dynamics.system import FORMULATIONS, System
from .._problem import checks
from .._problem.calls import BadValue
from .._problem.checks import Array
from .protocol import AdaptiveMethod, Leg, State, Step

#: An absolute tolerance that takes the multipliers out of every error and convergence test.
_UNCONTROLLED = 1e100
#: The longest step in log time, which keeps dt/ds from changing by more than a few times within one.
_LONGEST_STEP = 1.0


@dataclass(frozen=True, kw_only=True)
class DAEMethod(AdaptiveMethod):
    """An integrator that takes the members and the multipliers together."""

    #: The most unknowns that a dense factorisation handles in seconds, or None for a Krylov method.
    _largest: ClassVar[int | None] = None

    formulation: str = "index1"

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.choice(self.formulation, "formulation", FORMULATIONS)

    def _check(self, flow: Flow, perturbed: bool) -> None:
        if flow.closure == "frozen" and self.formulation != "index1":
            raise ValueError("Frozen multipliers leave no algebraic equation to formulate; leave formulation out.")
        if perturbed and self.project:
            raise ValueError("Projection would undo a perturbation of the constraint; set project=False.")
        size = flow.span.x0.size
        if self._largest is not None and size > self._largest:
            raise ValueError(
                f"Method {self.name!r} factors a dense matrix, and its limit is {self._largest:,} unknowns. "
                f"This system has {size:,} besides its multipliers ({8e-9 * size**2:,.2f} GB for each "
                "matrix). Use 'ida' or 'dop853', which form none."
            )

    @property
    def _controls_drift(self) -> bool:
        return self.formulation != "unstabilized"

    def _perturbed_start(self, forcing: Forcing, flow: Flow) -> tuple[Point, Array | None]:
        system, point = System(flow, self.formulation, Clock(flow.tau), forcing), flow.first
        if system.position and forcing.shift(0.0).any():
            x = flow.rows.project(point.x, -forcing.shift(0.0))
            if x is None:
                raise ValueError("delta2(0) moves the constraint out of the ensemble's reach; make it smaller.")
            point = flow.at(x)
        blocks = system.split(system.start(0.0, point)[0])[1]
        return point, blocks[0] if len(blocks) else None


@dataclass(frozen=True, kw_only=True)
class BDFMethod(DAEMethod):
    """A DAE integrator of variable order."""

    max_order: int = 5

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "max_order", checks.integer(self.max_order, "max_order"))
        if self.max_order > 5:
            raise ValueError(f"max_order must be between 1 and 5, not {self.max_order}.")

    @property
    def _controls_drift(self) -> bool:
        return super()._controls_drift and self.max_order == 5


class Implicit:
    """One leg as an initial value problem ``F(s, z, z') = 0``."""

    def __init__(self, method: DAEMethod, leg: Leg) -> None:
        self._leg, self._raw = leg, not method.project
        clock = Clock(leg.flow.tau, method.log_time)
        self.system = System(leg.flow, method.formulation, clock, leg.forcing, combined=True)
        self.newton = Newton(self.system)
        self.s0, self.s_final = clock.of(leg.t), clock.of(leg.t_final)
        self.z0, self.zp0 = self.system.start(self.s0, self._consistent_point())
        # A first-order step whose error is well below the tolerance, if the flow bends on its own scale.
        short = 0.1 * np.sqrt(leg.rtol) * (1.0 if method.log_time else leg.t + leg.flow.tau)
        if leg.t > 0 and leg.flow.inflation:
            with suppress(BadValue):
                self.z0, self.zp0 = self.newton.relax(self.s0, self.z0, short) or (self.z0, self.zp0)
        self.atol = np.full(self.system.size, _UNCONTROLLED)
        self.atol[: self.system.states] = leg.member_atol()
        self.max_step = _LONGEST_STEP if method.log_time else leg.t_final
        reach = np.sqrt(np.mean((self.zp0 / (self.atol + leg.rtol * np.abs(self.z0))) ** 2))
        self.first_step = min(self.s_final - self.s0, short, 0.1 / np.sqrt(leg.rtol) / max(reach, 1e-300))

    def step(self, s: float, z: Array, interpolate: Callable[[float], Array], nearby: Point) -> Step:
        """Describe the step that ended at s."""
        clock = self.system.clock
        self.newton.accept()

        def state_at(t: float) -> State:
            return self._state(z if clock.of(t) >= s else interpolate(clock.of(t)))

        return Step(self._leg.time(clock, s), self._state(z), nearby, state_at)

    def _consistent_point(self) -> Point:
        """Return the leg's start. An index-2 form cannot step from a state that is off its constraint."""
        leg = self._leg
        if leg.t == 0 or not self.system.position:
            return leg.point
        x = leg.flow.rows.project(leg.point.x, 0.0 if leg.forcing is None else -leg.forcing.shift(leg.t))
        return leg.point if x is None else leg.flow.at(x)

    def _state(self, z: Array) -> State:
        x, blocks = self.system.split(z)
        return x, blocks[0] if self._raw and len(blocks) else None
