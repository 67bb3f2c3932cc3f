"""The variable that the integrators advance: ``s = log(1 + t/τ)``, or t itself."""

import math
from dataclasses import dataclass

#: How fast the stabilised constraint error decays, per unit of log time. It must outrun the ensemble's
#: own collapse, which is 1/t across a curved constraint.
STABILIZATION = 3.0


@dataclass(frozen=True)
class Clock:
    tau: float
    logarithmic: bool = True

    def of(self, t: float) -> float:
        """Return s."""
        if not self.logarithmic:
            return t
        return math.log1p(t / self.tau) if t / self.tau < math.inf else math.log(t) - math.log(self.tau)

    def time(self, s: float) -> float:
        """Return t."""
        return self.tau * math.expm1(s) if self.logarithmic else s

    def speed(self, s: float) -> float:
        """Return dt/ds."""
        return self.tau * math.exp(s) if self.logarithmic else 1.0

    def decay(self, s: float) -> float:
        """Return the rate of stabilisation per unit of s."""
        return STABILIZATION if self.logarithmic else STABILIZATION / (s + self.tau)


#: The clock whose variable is t.
PLAIN_TIME = Clock(1.0, logarithmic=False)


class Pace:
    """Counts work within the current unit of log time."""

    def __init__(self, count: int = 0) -> None:
        self._began, self.before = -math.inf, count

    def since_unit(self, s: float, count: int) -> int:
        """Return how much of a `count` that only grows has come since the unit began."""
        if s > self._began + 1:
            self._began, self.before = s, max(count, self.before)
        return count - self.before
