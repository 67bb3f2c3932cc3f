"""Find where, within a step, the misfit falls to its level or an event's function changes sign.

The search is on projected states, so it serves every integrator alike.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import pairwise

import numpy as np

from ..._basics import ROUNDING, TINY, Array
from ..._flow.clock import Clock
from ..._run.crossing import Crossing, Crossings, Level, event_value
from ..._run.record import Snapshot

#: A long step is looked into at this spacing in log time, about that of IDA's steps at a loose tolerance.
_SPACING = 0.1
#: A crossing is located to this share of rtol, so that the search adds nothing to the error.
_LOCATION = 1e-3
#: The history's misfit is accurate only to the tolerance, so a miss by this many rtol is checked exactly too.
_NEAR_MISS = 100
#: A dip between samples is sought with this many parabolas, which converge faster than linearly.
_DIP_TRIALS = 12


@dataclass(frozen=True)
class Stride:
    """A step, as the search sees it: its ends, and its projected members and exact state at any time in it."""

    before: Snapshot
    after: Snapshot
    members: Callable[[float], Array]
    settled: Callable[[float], Snapshot]


class Locator:
    """The rules of a run that act within a step."""

    def __init__(self, crossings: Crossings, clock: Clock, rtol: float) -> None:
        self._crossings, self._clock, self._rtol = crossings, clock, rtol
        self._approaches = {level: Approach(clock, level.weighted) for level in crossings.levels}

    def first(self, stride: Stride) -> Crossing | None:
        """Return the earliest crossing in a step."""
        found = [*(self._discrepancy(rule, stride) for rule in self._approaches), self._event(stride)]
        return min(filter(None, found), default=None)

    def _discrepancy(self, rule: Level, stride: Stride) -> Crossing | None:
        level, before = rule.value, stride.before
        # Only a step that may pass near the level is searched, since each look costs a run of every member.
        depth = min(self._approaches[rule].lowest(before, stride.after), rule.misfit(stride.after))
        if depth > level * (1 + _NEAR_MISS * self._rtol):
            return None
        misfits = {before.t: max(rule.misfit(before), level * (1 + ROUNDING))}

        def excess(t: float) -> float:
            if t not in misfits:
                misfits[t] = rule.misfit(stride.settled(t))
            return misfits[t] - level

        # It takes three samples for a parabola to show a dip.
        times = self._times(stride, least=2)
        if all(excess(t) > 0 for t in times[1:]) and not _dips(excess, times):
            return None
        t = min(t for t, misfit in misfits.items() if misfit <= level)
        earlier = max(time for time in misfits if time < t)
        return Crossing(self._locate(excess, earlier, excess(earlier), t, excess(t)))

    def _event(self, stride: Stride) -> Crossing | None:
        crossings = self._crossings

        def value(index: int, t: float) -> float:
            return event_value(crossings.events[index], t, stride.members(t))

        for earlier, t in pairwise(self._times(stride) if crossings.events else ()):
            found = [
                crossings.event(index, self._locate(partial(value, index), earlier, old, t, new))
                for index, old, new in crossings.sign_changes(t, partial(stride.members, t))
            ]
            if found:
                return min(found)
        return None

    def _times(self, stride: Stride, least: int = 1) -> list[float]:
        """Return the step's ends, with times between them if it is long."""
        first, last = self._clock.of(stride.before.t), self._clock.of(stride.after.t)
        parts = max(math.ceil((last - first) / _SPACING), least)
        return [stride.before.t, *map(self._clock.time, np.linspace(first, last, parts + 1)[1:-1]), stride.after.t]

    def _locate(self, fun: Callable[[float], float], start: float, first: float, end: float, last: float) -> float:
        """Return a time at the root of `fun` at which it no longer has the sign that it has at `start`."""
        from scipy.optimize import brentq

        known = {start: first, end: last}

        def remembered(t: float) -> float:
            if t not in known:
                known[t] = fun(t)
            return float(np.nan_to_num(known[t]))

        brentq(remembered, start, end, xtol=TINY, rtol=max(_LOCATION * self._rtol, ROUNDING), disp=False)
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


#: The outputs leave their chord by about h²/8 of their second derivative. The bound allows this many times that,
#: since the derivative is that of the step before.
_SAFETY = 4.0
#: At the first step there is no second derivative, and this share of the chord stands in.
_FIRST_SAG = 0.5


class Approach:
    """Follows the model's outputs from step to step. The misfit is their squared distance from the data."""

    def __init__(self, clock: Clock, weighted: bool) -> None:
        self._clock, self._weighted = clock, weighted
        self._earlier: tuple[Array, Array, float] | None = None

    def lowest(self, before: Snapshot, after: Snapshot) -> float:
        """Return the misfit of the nearest point of the step's chord, less what the path may sag from it."""
        end, constant = after.fit.errors(self._weighted)
        start = before.fit.errors(self._weighted)[0] if self._earlier is None else self._earlier[0]
        chord, h = end - start, max(self._clock.of(after.t) - self._clock.of(before.t), TINY)
        length = np.linalg.norm(chord)
        sag = _FIRST_SAG * length
        if self._earlier is not None:
            _, old_chord, old_h = self._earlier
            sag = _SAFETY / 4 * h / (h + old_h) * np.linalg.norm(chord - old_chord * (h / old_h))
        self._earlier = end, chord, h
        share = np.clip(-np.vdot(start, chord) / max(length**2, TINY), 0.0, 1.0)
        return float(max(np.linalg.norm(start + share * chord) - sag, 0.0) ** 2 / len(end) + constant)
