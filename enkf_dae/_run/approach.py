"""How low the misfit can have been within a step, judged without evaluating anything."""

from __future__ import annotations

import numpy as np

from .._basics.checks import Array
from .._basics.rounding import TINY
from .._flow.clock import Clock
from .record import Snapshot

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
        end, constant = after.point.fit.errors(self._weighted)
        start = before.point.fit.errors(self._weighted)[0] if self._earlier is None else self._earlier[0]
        chord, h = end - start, max(self._clock.of(after.t) - self._clock.of(before.t), TINY)
        length = np.linalg.norm(chord)
        sag = _FIRST_SAG * length
        if self._earlier is not None:
            _, old_chord, old_h = self._earlier
            sag = _SAFETY / 4 * h / (h + old_h) * np.linalg.norm(chord - old_chord * (h / old_h))
        self._earlier = end, chord, h
        share = np.clip(-np.vdot(start, chord) / max(length**2, TINY), 0.0, 1.0)
        return float(max(np.linalg.norm(start + share * chord) - sag, 0.0) ** 2 / len(end) + constant)
