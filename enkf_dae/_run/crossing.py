"""Find where, within a step, the misfit falls to its level or an event's function changes sign.

The search is on projected states, so it serves every integrator alike.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from .._basics.checks import Array
from .._basics.rounding import TINY
from .._flow.clock import Clock
from .._problem import calls
from .record import Snapshot
from .stopping import Event, Rules

#: A long step is looked into at this spacing in log time, about that of IDA's steps at a loose tolerance.
_SPACING = 0.1
#: A crossing is located to this share of rtol, but no closer than the rounding error of time allows.
_LOCATION, _CLOSEST = 1e-3, 1e-14
#: The history's misfit is accurate only to the tolerance, so a miss by this many rtol is checked exactly too.
_NEAR_MISS = 100
#: A misfit that was found to be above the level is taken to be so by at least this factor.
_ABOVE = 1 + 1e-9
#: An infinite value is searched from as if it were this.
_HUGE = 1e150


class Crossing(NamedTuple):
    t: float
    status: str
    reason: str


@dataclass(frozen=True)
class Stride:
    """A step, as the search sees it: its ends, and its projected members and exact misfit at any time in it."""

    before: Snapshot
    after: Snapshot
    continuous: bool
    members: Callable[[float], Array]
    misfit: Callable[[float], float]


class Crossings:
    """The rules of a run that act within a step."""

    def __init__(self, rules: Rules, clock: Clock, rtol: float) -> None:
        self._level, self._events, self._clock, self._rtol = rules.level, rules.events, clock, rtol
        self._values: list[float] = []

    def __bool__(self) -> bool:
        return self._level is not None or bool(self._events)

    def start(self, t: float, members: Callable[[], Array], given: Array) -> None:
        """At t = 0, a function that is zero for the `given` members is rounding error for those of the run."""
        self._values = [event_value(event, t, members()) for event in self._events]
        for index, event in enumerate(self._events if t == 0 else ()):
            if event_value(event, t, given.copy()) == 0:
                self._values[index] = 0.0

    def first(self, stride: Stride) -> Crossing | None:
        """Return the earliest crossing in a step."""
        found = [crossing for crossing in (self._discrepancy(stride), self._event(stride)) if crossing is not None]
        return min(found, default=None)

    def _discrepancy(self, stride: Stride) -> Crossing | None:
        level, before, t = self._level, stride.before, stride.after.t
        if level is None or stride.after.row.misfit > level * (1 + _NEAR_MISS * self._rtol) or stride.misfit(t) > level:
            return None
        if stride.continuous:
            first = max(before.row.misfit, level * _ABOVE) - level
            t = self._locate(lambda time: stride.misfit(time) - level, before.t, first, t, stride.misfit(t) - level)
        return Crossing(t, "discrepancy", "The misfit fell to the discrepancy level")

    def _event(self, stride: Stride) -> Crossing | None:
        for earlier, t in pairwise(self._times(stride) if self._events else ()):
            found = []
            for index, (event, old) in enumerate(zip(self._events, self._values, strict=True)):

                def value(time: float, event: Event = event) -> float:
                    return event_value(event, time, stride.members(time))

                new = self._values[index] = value(t)
                if old and (new == 0 or (new > 0) != (old > 0)) and event.direction != (1 if old > 0 else -1):
                    when = self._locate(value, earlier, old, t, new) if stride.continuous else t
                    name = getattr(event.fun, "__name__", "<lambda>")
                    label = f"Event {index}" + ("" if name == "<lambda>" else f", {name},")
                    found.append(Crossing(when, "event", f"{label} changed sign"))
            if found:
                return min(found)
        return None

    def _times(self, stride: Stride) -> list[float]:
        """Return the step's ends, with times between them if it is long."""
        first, last = self._clock.of(stride.before.t), self._clock.of(stride.after.t)
        parts = math.ceil((last - first) / _SPACING) if stride.continuous else 1
        return [stride.before.t, *map(self._clock.time, np.linspace(first, last, parts + 1)[1:-1]), stride.after.t]

    def _locate(self, fun: Callable[[float], float], start: float, first: float, end: float, last: float) -> float:
        """Return a time at the root of `fun` at which it no longer has the sign that it has at `start`."""
        from scipy.optimize import brentq

        known = {start: first, end: last}

        def remembered(t: float) -> float:
            if t not in known:
                known[t] = fun(t)
            return min(max(known[t], -_HUGE), _HUGE)

        brentq(remembered, start, end, xtol=TINY, rtol=max(_LOCATION * self._rtol, _CLOSEST), disp=False)
        return min(t for t, value in known.items() if value == 0 or (value > 0) != (first > 0))


def event_value(event: Event, t: float, members: Array) -> float:
    value = calls.returned_floats(event.fun(t, members), "An event's fun")
    if value.size != 1 or np.isnan(value).any():
        given = f"shape {value.shape}" if value.size != 1 else "NaN"
        raise ValueError(f"An event's fun must return one number, but at t = {t:.6g} it returned {given}.")
    return float(value.item())
