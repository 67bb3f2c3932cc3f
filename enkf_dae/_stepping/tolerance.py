"""Turn the accuracy that a user asks for into local tolerances that follow the ensemble."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._basics.checks import Array
from .._basics.run_checks import DEFAULT_RTOL
from .._flow.flow import Flow, Point
from ..integrators._base import Traits

#: Rounding errors would defeat a local tolerance below this, or a scale below this share of the first.
_FLOOR, _SMALLEST_SCALE = 1e-14, 1e-4
#: Members that merge at zero have no size, so this share of the first spread stands in.
_MERGED_SCALE = 1e-2
#: The integrator is restarted when the scale has fallen by this factor.
_RESTART = 10.0
#: The tolerance is also lowered when the drift reaches this share of what would end the run.
_DRIFT_SHARE = 0.03
#: After that, the old drift needs time to decay: t, or the drift, must first grow by this factor.
_NEWS = 3


class Request(NamedTuple):
    """The tolerances that the user gave."""

    rtol: float
    atol: Array | None


class Schedule:
    """The local tolerances of a run. As it stands, they are those that were asked for."""

    def __init__(self, request: Request) -> None:
        self._request = request

    def local(self, point: Point) -> tuple[float, Array | float]:
        """Adapt to the ensemble at `point`, and return the integrator's rtol and its atol for each coordinate."""
        rtol, atol = self._request
        return rtol, rtol if atol is None else float(atol[0])

    def needs_restart(self, t: float, point: Point, drift_share: float) -> bool:
        """Tell whether the ensemble has outgrown the tolerance, in its spread or across the constraints."""
        return False


class Calibrated(Schedule):
    """Errors are measured against the ensemble's spread, which shrinks by orders of magnitude in a long run.

    The libraries cannot change a tolerance as they go, so it is lowered in stages, each with a restart.
    """

    def __init__(self, flow: Flow, request: Request, traits: Traits, watches_drift: bool) -> None:
        (rtol, atol), (factor, power) = request, traits.calibration
        self._flow, self._least_rtol, self._watches_drift = flow, traits.least_rtol, watches_drift
        self._rtol = max(factor * rtol * min(rtol / DEFAULT_RTOL, 1.0) ** power, _FLOOR)
        self._units = flow.span.error_units()
        self._weights = self._units**-2 / (self._units**-2 @ flow.first.covariance.plain.diagonal())
        self._atol = None if atol is None else self._rtol / rtol * flow.span.tolerances(atol)
        self._smallest = min(1.0, max(_SMALLEST_SCALE, _FLOOR / self._rtol))
        self._scale = self._drift_factor = 1.0
        self._lowered_at, self._lowered_share = -np.inf, 0.0

    def local(self, point: Point) -> tuple[float, Array]:
        self._scale = min(self._scale, self._scale_at(point))
        rtol = max(self._rtol * self._scale, _FLOOR)
        atol = (
            rtol * self._units
            if self._atol is None
            else np.maximum(self._atol * self._drift_factor, _FLOOR * self._units)
        )
        return max(rtol, self._least_rtol), atol

    def needs_restart(self, t: float, point: Point, drift_share: float) -> bool:
        news = t > _NEWS * self._lowered_at or drift_share > _NEWS * self._lowered_share
        if self._watches_drift and drift_share > _DRIFT_SHARE and news and self._rtol * self._scale > _FLOOR:
            self._scale /= _RESTART
            self._drift_factor /= _RESTART
            self._lowered_at, self._lowered_share = t, drift_share
            return True
        return self._scale_at(point) * _RESTART <= self._scale

    def _scale_at(self, point: Point) -> float:
        scale = float(np.sqrt(self._weights @ point.covariance.plain.diagonal()))
        if self._flow.inflation and scale * _RESTART <= self._scale:
            # The members merge exponentially, so their distance from zero takes over as the scale.
            frame = self._flow.span.frame
            sizes = frame.members(point.covariance.mean) / frame.spread
            scale = max(scale, np.sqrt(np.mean(sizes**2)), _MERGED_SCALE)
        return min(max(float(scale), self._smallest), 1.0)
