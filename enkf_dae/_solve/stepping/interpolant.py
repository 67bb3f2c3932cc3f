"""An interpolant for an integrator that has none: the polynomial through its latest steps."""

from collections import deque
from itertools import pairwise

import numpy as np

from ..._basics import Array

#: Enough steps for the degree of the highest backward differentiation formula.
_STEPS = 6
#: The estimate is that of a polynomial of one degree less, so only a clear excess over the tolerance counts.
COARSE = 30.0


class StepInterpolant:
    """The latest steps of one segment.

    Attributes
    ----------
    largest_error : float
        The largest estimated error of a state that was interpolated, in local tolerances.
    """

    def __init__(self, t: float, z: Array, zp: Array | None, rtol: float, atol: Array) -> None:
        """The slope `zp` at the start counts as one more point."""
        self._points: deque[tuple[float, Array]] = deque([(t, z)], maxlen=_STEPS)
        self._start, self._rtol, self._atol = (t, zp), rtol, atol
        self.largest_error = 0.0

    def add(self, t: float, z: Array) -> None:
        self._points.append((t, z))

    def __call__(self, t: float) -> Array:
        """Sum Newton's form from the latest step backwards. Its last term estimates the error."""
        times, column = (list(part) for part in zip(*reversed(self._points), strict=True))
        slope = self._start[1] if times[-1] == self._start[0] and len(times) < _STEPS else None
        if slope is not None:
            times, column = [*times, times[-1]], [*column, column[-1]]
        value, product, terms = column[0], 1.0, []
        for order in range(1, len(times)):
            gaps = (late - early for late, early in zip(times, times[order:], strict=False))
            column = [(a - b) / gap if gap else slope for (a, b), gap in zip(pairwise(column), gaps, strict=True)]
            product *= t - times[order - 1]
            terms.append(product * column[0])
            value = value + terms[-1]
        error = np.sqrt(np.mean((terms[-1] / (self._atol + self._rtol * np.abs(value))) ** 2))
        self.largest_error = max(self.largest_error, float(error))
        return value
