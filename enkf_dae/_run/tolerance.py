"""Turn the accuracy that a user asks for into local tolerances that follow the ensemble."""

from __future__ import annotations

import numpy as np

from .._dynamics.flow import Flow, Point
from .._integrators.protocol import AdaptiveMethod, Method
from .._problem.checks import Array

DEFAULT_RTOL, SMALLEST_RTOL = 1e-6, 1e-13
#: Rounding errors would defeat a local tolerance below this, or a scale below this share of the first.
_FLOOR, _SMALLEST_SCALE = 1e-14, 1e-4
#: The integrator is restarted when the scale has fallen by this factor.
_RESTART = 10.0
#: The tolerance is also lowered when the drift reaches this share of what would end the run.
_DRIFT_SHARE = 0.03


class Tolerance:
    """Errors are measured against the ensemble's spread, which shrinks by orders of magnitude in a long run.

    The libraries cannot change a tolerance as they go, so it is lowered in stages, each with a restart.
    """

    def __init__(self, flow: Flow, method: Method, rtol: float, atol: Array | None) -> None:
        self._flow = flow
        # A method without error control sits at the floor, where there is nothing left to lower.
        self._rtol = max(method._local_rtol(rtol), _FLOOR) if isinstance(method, AdaptiveMethod) else _FLOOR
        self._units = flow.span.error_units()
        self._weights = self._units**-2 / (self._units**-2 @ flow.first.covariance.plain.diagonal())
        self._atol = None if atol is None else self._rtol / rtol * flow.span.tolerances(atol)
        self._smallest = min(1.0, max(_SMALLEST_SCALE, _FLOOR / self._rtol))
        self._scale = self._drift_factor = 1.0
        self._watches_drift = method._controls_drift
        self._lowered_at, self._lowered_share = -np.inf, 0.0

    def local(self, point: Point) -> tuple[float, Array]:
        """Adapt to the ensemble at `point`, and return the integrator's rtol and atol (r,)."""
        self._scale = min(self._scale, self._scale_at(point))
        rtol = max(self._rtol * self._scale, _FLOOR)
        if self._atol is None:
            return rtol, rtol * self._units
        return rtol, np.maximum(self._atol * self._drift_factor, _FLOOR * self._units)

    def needs_restart(self, t: float, point: Point, drift_share: float) -> bool:
        """Tell whether the ensemble has outgrown the tolerance, in its spread or across the constraints."""
        # After a lowering, the old drift needs time to decay.
        news = t > 3 * self._lowered_at or drift_share > 3 * self._lowered_share
        if self._watches_drift and drift_share > _DRIFT_SHARE and news and self._rtol * self._scale > _FLOOR:
            self._scale /= _RESTART
            self._drift_factor /= _RESTART
            self._lowered_at, self._lowered_share = t, drift_share
            return True
        return self._scale_at(point) * _RESTART <= self._scale

    def _scale_at(self, point: Point) -> float:
        scale = np.sqrt(self._weights @ point.covariance.plain.diagonal())
        if self._flow.inflation and scale * _RESTART <= self._scale:
            # The members merge exponentially, so their distance from zero takes over as the scale.
            frame = self._flow.span.frame
            sizes = frame.members(point.covariance.mean) / frame.spread
            scale = max(scale, np.sqrt(np.mean(sizes**2)), 1e-2)
        return min(max(float(scale), self._smallest), 1.0)
