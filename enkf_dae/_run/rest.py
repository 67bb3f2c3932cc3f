"""Tell when the members have come to rest."""

from __future__ import annotations

from collections import deque

import numpy as np

from .._basics.checks import Array
from .._basics.rounding import ACCUMULATED, EPS
from .._flow.flow import Flow

#: Marks are kept at doubling times, and this many reach back over more than a decade.
_MARKS = 6
#: Members rest if they keep still while t grows by this factor.
_DECADE = 10


class Rest:
    """Tells whether the members have rested for a decade in time."""

    def __init__(self, tol: float, flow: Flow) -> None:
        self._tol, self._tau, self._slowest = tol, flow.tau, _slowest_time(flow)
        axes = flow.span.frame.basis / flow.span.frame.spread
        self._gram = axes @ axes.T
        self._marks: deque[tuple[float, Array]] = deque(maxlen=_MARKS)

    def __call__(self, t: float, x: Array, jitter: float) -> bool:
        """A move within `jitter`, which a model's noise may cause, does not count."""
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


def _slowest_time(flow: Flow) -> float:
    """Return the time scale of the direction that the data constrain least, of those that they do."""
    residuals = flow.first.fit.residuals
    gains = np.linalg.svd(residuals - residuals.mean(axis=0), compute_uv=False)[: flow.span.frame.rank]
    gains = gains[gains > ACCUMULATED * EPS * np.linalg.norm(residuals)]
    return float(len(residuals) / gains[-1] ** 2 / min(flow.inflation.size or 1.0, 1.0)) if len(gains) else 0.0
