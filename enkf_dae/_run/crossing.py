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
from .._flow.data import weighted_misfit
from .._problem import calls
from .approach import Approach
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
#: A step is sampled in at least this many parts, so that a parabola can show a dip, which is then sought this often.
_DIP_PARTS, _DIP_TRIALS = 2, 12
#: An infinite value is searched from as if it were this.
_HUGE = 1e150


class Crossing(NamedTuple):
    t: float
    status: str
    reason: str


@dataclass(frozen=True)
class Stride:
    """A step, as the search sees it: its ends, and its projected members and exact state at any time in it."""

    before: Snapshot
    after: Snapshot
    continuous: bool
    members: Callable[[float], Array]
    settled: Callable[[float], Snapshot]


class Level:
    """A discrepancy level, and the misfit that is to fall to it."""

    def __init__(self, value: float, weighted: bool, clock: Clock) -> None:
        self.value, self._weighted, self.approach = value, weighted, Approach(clock, weighted)

    def misfit(self, seen: Snapshot) -> float:
        return weighted_misfit(seen.point.fit) if self._weighted else seen.row.misfit

    def shortfall(self, seen: Snapshot) -> str:
        kind = "weighted misfit" if self._weighted else "misfit"
        return f"The discrepancy level {self.value:.6g} was not reached: the {kind} is {self.misfit(seen):.6g}."


class Crossings:
    """The rules of a run that act within a step."""

    def __init__(self, rules: Rules, data_count: int, clock: Clock, rtol: float) -> None:
        self._events, self._clock, self._rtol = rules.events, clock, rtol
        self.levels = [Level(rules.level, False, clock)] if rules.level else []
        self.levels += [Level(data_count, True, clock)] if rules.weighted else []
        self._values: list[float] = []

    def __bool__(self) -> bool:
        return bool(self.levels or self._events)

    def start(self, t: float, members: Callable[[], Array], given: Array) -> None:
        """At t = 0, a function that is zero for the `given` members is rounding error for those of the run."""
        self._values = [event_value(event, t, members()) for event in self._events]
        for index, event in enumerate(self._events if t == 0 else ()):
            if event_value(event, t, given.copy()) == 0:
                self._values[index] = 0.0

    def first(self, stride: Stride) -> Crossing | None:
        """Return the earliest crossing in a step."""
        found = [*(self._discrepancy(rule, stride) for rule in self.levels), self._event(stride)]
        return min(filter(None, found), default=None)

    def _discrepancy(self, rule: Level, stride: Stride) -> Crossing | None:
        level, before, end, last = rule.value, stride.before, stride.after.t, rule.misfit(stride.after)
        # Only a step that may pass near the level is searched, since each look costs a run of every member.
        depth = rule.approach.lowest(before, stride.after) if stride.continuous else last
        if min(depth, last) > level * (1 + _NEAR_MISS * self._rtol):
            return None
        misfits = {before.t: max(rule.misfit(before), level * _ABOVE)}

        def excess(t: float) -> float:
            if t not in misfits:
                misfits[t] = rule.misfit(stride.settled(t))
            return misfits[t] - level

        times = self._times(stride, _DIP_PARTS) if stride.continuous else [before.t, end]
        if all(excess(t) > 0 for t in times[1:]) and not (stride.continuous and _dips(excess, times)):
            return None
        t = min(t for t, misfit in misfits.items() if misfit <= level)
        if stride.continuous:
            earlier = max(time for time in misfits if time < t)
            t = self._locate(excess, earlier, excess(earlier), t, excess(t))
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

    def _times(self, stride: Stride, least: int = 1) -> list[float]:
        """Return the step's ends, with times between them if it is long."""
        first, last = self._clock.of(stride.before.t), self._clock.of(stride.after.t)
        parts = max(math.ceil((last - first) / _SPACING), least) if stride.continuous else 1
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


def _dips(excess: Callable[[float], float], times: list[float]) -> bool:
    """Follow parabolas through the three samples around the lowest, and tell whether `excess` gets down to zero."""
    times = sorted(set(times))
    for _ in range(_DIP_TRIALS if len(times) > 2 else 0):
        k = min(max(int(np.argmin([excess(t) for t in times])), 1), len(times) - 2)
        (a, b, c), (low, middle, high) = times[k - 1 : k + 2], map(excess, times[k - 1 : k + 2])
        slope = (middle - low) / (b - a)
        bend = ((high - middle) / (c - b) - slope) / (c - a)
        vertex = (a + b - slope / bend) / 2 if bend > 0 else a
        if not a < vertex < c or vertex in times:
            break
        if excess(vertex) <= 0:
            return True
        times = sorted([*times, vertex])
    return False


def event_value(event: Event, t: float, members: Array) -> float:
    value = calls.returned_floats(event.fun(t, members), "An event's fun")
    if value.size != 1 or np.isnan(value).any():
        given = f"shape {value.shape}" if value.size != 1 else "NaN"
        raise ValueError(f"An event's fun must return one number, but at t = {t:.6g} it returned {given}.")
    return float(value.item())
