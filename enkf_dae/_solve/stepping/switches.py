"""Notice when inequalities switch so often that no step is smooth.

Each switch is a kink in the velocity. Between kinks that are close together, formulas of a high order gain nothing, and
their long memory spreads each kink's error. A lower order is then the more accurate, at a looser tolerance.
"""

import numpy as np

from ..._flow.flow import Point

#: The highest order of backward differentiation that suits such a stretch.
KINKED_ORDER = 3
#: That order leaves the same global error at a local tolerance that is this many times looser.
KINKED_SLACK = 5.0
#: The switches must outnumber that order's steps on a smooth flow by this factor, or its own error would show.
_CROWDED = 2.0


class Switches:
    """Counts the steps in which a member's number of active rows changes.

    Attributes
    ----------
    crowd : bool
        Whether they call for the lower order. That ends with a unit of log time that has fewer than its steps.
    """

    def __init__(self) -> None:
        self.crowd, self._count, self._began = False, 0, 0.0
        self._active = np.zeros(0)

    def changed(self, s: float, point: Point, rtol: float) -> bool:
        """Note a step to the log time s at a local tolerance, and tell whether `crowd` has changed."""
        if point.contact is None:
            return False
        active, before = point.contact[1].active.sum(axis=1), self.crowd
        smooth_steps = rtol ** -(1 / (KINKED_ORDER + 1))
        self._count += not np.array_equal(active, self._active)
        self._active, self.crowd = active, self.crowd or self._count > _CROWDED * smooth_steps
        if s > self._began + 1:
            self.crowd &= self._count > smooth_steps
            self._count, self._began = 0, s
        return self.crowd != before
