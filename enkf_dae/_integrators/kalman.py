"""The discrete constrained filter, as steps for the time loop."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

from .._dynamics.schemes import kalman_step
from .._problem.calls import BadValue
from .protocol import Leg, Method, Observer, Step, StepFailure


@dataclass(frozen=True, kw_only=True)
class KalmanFilter(Method):
    """Updates of size `dt`. They define the filter, so they are neither shortened nor interpolated."""

    name: ClassVar[str] = "filter"

    dt: float

    def _march(self, leg: Leg, observer: Observer) -> None:
        count, point = round(leg.t / self.dt), leg.point
        while True:
            root = kalman_step(point, self.dt)
            if root is None:
                raise StepFailure("no feasible minimum was found for a member's update. Use a smaller dt.")
            try:
                leg.flow.stats.residuals += 1
                point = leg.flow.at(root[0])
            except BadValue as error:
                observer.reject(error)
                raise StepFailure("the update left the model's domain. Use a smaller dt.") from None
            count += 1
            if not observer.accept(Step(count * self.dt, root, point, None)):
                return
