"""Tell when the members have reached a steady state."""

from collections import deque

import numpy as np

from .._basics import Array
from .._space.frame import Frame

#: Marks are kept at doubling times, and this many reach back over more than a decade.
_MARKS = 6
#: Members rest if they keep still while t grows by this factor.
_DECADE = 10


class SteadyStateMonitor:
    """Tells whether the members have rested for a decade in time."""

    def __init__(self, tol: float, frame: Frame, tau: float, slowest: float) -> None:
        """`tau` and `slowest` are the fastest and the slowest time scale of the start."""
        self._tol, self._tau, self._slowest = tol, tau, slowest
        axes = frame.basis / frame.spread
        self._gram = axes @ axes.T
        self._marks: deque[tuple[float, Array]] = deque(maxlen=_MARKS)

    def __call__(self, t: float, x: Array, jitter: float) -> bool:
        """A move within `jitter`, which a model's evaluation error may cause, does not count."""
        t += self._tau
        if not self._marks or t >= 2 * self._marks[-1][0]:
            self._marks.append((t, x))
        for time, earlier in reversed(self._marks):
            if self._longest(x - earlier) > max(self._tol, jitter):
                break
            if _DECADE * time <= t:
                return t > _DECADE * self._slowest or not self._is_apart(x)
        return False

    def _is_apart(self, x: Array) -> bool:
        """Tell whether resting members have failed to merge."""
        return self._longest(x - x.mean(axis=0)) > np.sqrt(self._tol)

    def _longest(self, moves: Array) -> float:
        return float(np.sqrt(np.abs(np.vecdot(moves @ self._gram, moves)).max()))
