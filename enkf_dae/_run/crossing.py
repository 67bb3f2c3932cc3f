"""Tell when the misfit has fallen to its level, or an event's function has changed sign."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from .._basics import Array, calls
from .._basics.intake import read
from .._setup.fit import weighted_misfit
from .record import Snapshot
from .stopping import Event, Rules


class Crossing(NamedTuple):
    t: float
    status: str = "discrepancy"
    reason: str = "The misfit fell to the discrepancy level"


class Level(NamedTuple):
    """A discrepancy level, and whether the misfit that is to fall to it is weighted."""

    value: float
    weighted: bool

    def misfit(self, seen: Snapshot) -> float:
        return weighted_misfit(seen.fit) if self.weighted else seen.row.misfit

    def shortfall(self, seen: Snapshot) -> str:
        kind = "weighted misfit" if self.weighted else "misfit"
        return f"The discrepancy level {self.value:.6g} was not reached: the {kind} is {self.misfit(seen):.6g}."


class Crossings:
    """The levels and the events of a run."""

    def __init__(self, rules: Rules, data_count: int) -> None:
        self.events, self._values = rules.events, list[float]()
        self.levels = [Level(rules.level, False)] if rules.level else []
        self.levels += [Level(data_count, True)] if rules.weighted else []

    def __bool__(self) -> bool:
        return bool(self.levels or self.events)

    def start(self, t: float, members: Callable[[], Array], given: Array) -> None:
        """At t = 0, a function that is zero for the `given` members is rounding error for those of the run."""
        self._values = [event_value(event, t, members()) for event in self.events]
        for index, event in enumerate(self.events if t == 0 else ()):
            if event_value(event, t, given.copy()) == 0:
                self._values[index] = 0.0

    def is_at_level(self, seen: Snapshot) -> bool:
        return any(level.misfit(seen) <= level.value for level in self.levels)

    def after(self, seen: Snapshot, members: Callable[[], Array]) -> Crossing | None:
        """Return what has acted in a step that has no states within it."""
        events = [self.event(index, seen.t) for index, _, _ in self.sign_changes(seen.t, members)]
        return Crossing(seen.t) if self.is_at_level(seen) else min(events, default=None)

    def sign_changes(self, t: float, members: Callable[[], Array]) -> Iterator[tuple[int, float, float]]:
        """Move on to t. Yield each event that acts, with its values before and after."""
        for index, (event, old) in enumerate(zip(self.events, self._values, strict=True)):
            new = self._values[index] = event_value(event, t, members())
            if old and (new == 0 or (new > 0) != (old > 0)) and event.direction != (1 if old > 0 else -1):
                yield index, old, new

    def event(self, index: int, t: float) -> Crossing:
        name = getattr(self.events[index].fun, "__name__", "<lambda>")
        return Crossing(t, "event", f"Event {index}" + ("" if name == "<lambda>" else f", {name},") + " changed sign")


def event_value(event: Event, t: float, members: Array) -> float:
    given = read(event.fun(t, members), "The value of an event's fun")
    value = calls.returned_floats(given, "An event's fun", unit=given.unit)
    if value.size != 1 or np.isnan(value).any():
        found = f"shape {value.shape}" if value.size != 1 else "NaN"
        raise ValueError(f"An event's fun must return one number, but at t = {t:.6g} it returned {found}.")
    return float(value.item())
