"""The discrete constrained filter, as steps for the time loop."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._basics import checks
from .._basics.errors import BadValue, TooManyFailures
from .._flow.data import weighted_misfit
from .._flow.flow import Flow, Point
from .._updates.nearest import Root
from .._updates.schemes import adaptive_dt, resampled_step, survivors_of
from ..integrators._base import Method, StepFailure
from .protocol import Leg, Observer, Step, Stepper

ADAPTIVE = "adaptive"
#: Adaptive updates end once this many in a row have changed the misfit by less than this share.
_IDLE_UPDATES, _STALLED = 2, 3e-3
#: An adaptive update that finds no feasible point is tried at these shares of its length.
_SHORTER = np.array([1.0, 0.1, 0.01, 0.001])


def checked_dt(dt: Any) -> float | str:
    return (
        checks.choice(dt, "dt, unless it is a number,", [ADAPTIVE]) if isinstance(dt, str) else checks.number(dt, "dt")
    )


@dataclass(frozen=True, kw_only=True)
class KalmanFilter(Method):
    """Updates of size `dt`. They define the filter, so they are neither shortened nor interpolated."""

    name = "filter"

    dt: float | str


class KalmanStepper(Stepper):
    method: KalmanFilter
    exact = True

    def reason_to_stop(self, taken: int) -> tuple[str, str] | None:
        if self.memory.get("idle", 0) >= _IDLE_UPDATES:
            return "steady", "The misfit has stopped falling"
        return ("finished", "Made all the updates") if taken >= self.method.max_steps else None

    def march(self, leg: Leg, observer: Observer) -> None:
        flow, t, count, point, dt = leg.flow, leg.t, leg.taken, leg.point, self.method.dt
        if count and point.sources is None and self.memory.get("sources"):
            point.sources = np.array(self.memory["sources"])
        while True:
            size = adaptive_dt(survivors_of(flow, point), t, flow.problem.data.size) if isinstance(dt, str) else dt
            size, root = _updated(flow, point, [size] if size is dt else size * _SHORTER, count)
            old, point = point, _evaluated(flow, root[0], observer)
            count += 1
            t = t + size if isinstance(dt, str) else count * dt
            self.memory["sources"] = None if point.sources is None else point.sources.tolist()
            if isinstance(dt, str):
                before, after = weighted_misfit(old.fit), weighted_misfit(point.fit)
                stalled = abs(after - before) <= _STALLED * before
                self.memory["idle"] = self.memory.get("idle", 0) + 1 if stalled else 0
            multipliers = root[1] if point.sources is None else root[1][point.sources]
            if not observer.accept(Step(t, (point.x, multipliers), point, None)):
                return


def _updated(flow: Flow, point: Point, sizes: Iterable[float], count: int) -> tuple[float, Root]:
    for size in sizes:
        if (root := resampled_step(flow, point, size, np.random.default_rng(count))) is not None:
            return float(size), root
    raise StepFailure("no feasible minimum was found for a member's update. Use a small, fixed dt.")


def _evaluated(flow: Flow, x: np.ndarray, observer: Observer) -> Point:
    try:
        point = flow.at(x)
    except TooManyFailures:
        raise
    except BadValue as error:
        observer.reject(error)
        raise StepFailure("the update left the model's domain. Use a smaller dt.") from None
    flow.stats.residuals += 1
    return point
