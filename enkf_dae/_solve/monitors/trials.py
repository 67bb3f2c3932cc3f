"""Keep track of the trial states at which the flow could not be evaluated."""

from collections import deque

from ..._basics import BadFlow, BadValue
from ..._flow.clock import Clock
from ..._flow.flow import Flow
from ...integrators._base import StepFailure

#: This many in a row, with hardly any progress, mean that shorter steps will not get past them.
_PERSISTENT = 25
#: Less log time than this is hardly any.
_PROGRESS = 1e-3
#: A bad value is blamed for a failure that follows within this many steps.
_RECENT = 10


class UnusableTrials:
    def __init__(self, flow: Flow) -> None:
        self._clock, self._stats = Clock(flow.tau), flow.stats
        self._times: deque[float] = deque(maxlen=_PERSISTENT)
        self._complaint, self._complaint_step, self._kind = "", 0, BadValue

    def add(self, t: float, error: BadValue) -> None:
        """Note one after the time t, and raise StepFailure if they persist."""
        if str(error):
            self._complaint, self._complaint_step, self._kind = str(error), self._stats.steps, type(error)
        self._times.append(self._clock.of(t))
        if len(self._times) == _PERSISTENT and self._times[-1] - self._times[0] < _PROGRESS:
            raise StepFailure("trial states keep being unusable.")

    def recent(self) -> BadValue | None:
        recent = self._complaint and self._stats.steps - self._complaint_step <= _RECENT
        return (BadFlow if self._kind is BadFlow else BadValue)(self._complaint) if recent else None
