"""The discrete constrained filter, as steps for the time loop."""

from __future__ import annotations

from dataclasses import dataclass

from .._basics.errors import BadValue
from .._updates.schemes import kalman_step
from ..integrators._base import Method, StepFailure
from .protocol import Leg, Observer, Step, Stepper


@dataclass(frozen=True, kw_only=True)
class KalmanFilter(Method):
    """Updates of size `dt`. They define the filter, so they are neither shortened nor interpolated."""

    name = "filter"

    dt: float


class KalmanStepper(Stepper):
    method: KalmanFilter

    def march(self, leg: Leg, observer: Observer) -> None:
        dt = self.method.dt
        count, point = round(leg.t / dt), leg.point
        while True:
            root = kalman_step(point, dt)
            if root is None:
                raise StepFailure("no feasible minimum was found for a member's update. Use a smaller dt.")
            try:
                leg.flow.stats.residuals += 1
                point = leg.flow.at(root[0])
            except BadValue as error:
                observer.reject(error)
                raise StepFailure("the update left the model's domain. Use a smaller dt.") from None
            count += 1
            if not observer.accept(Step(count * dt, root, point, None)):
                return
