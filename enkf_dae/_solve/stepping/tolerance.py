"""Turn the accuracy that a user asks for into local tolerances that follow the ensemble."""

import math
from typing import NamedTuple

import numpy as np

from ..._basics import Array, Caveat, Code
from ..._basics.algebra import diagonal_of, inner
from ..._basics.run_checks import DEFAULT_RTOL
from ..._flow.clock import Clock, Pace
from ..._flow.flow import Flow, Point
from ..._flow.inequalities import contact_blur
from ..._problem.model.precision import TO_MINIMIZE, ErrorEstimate
from ...integrators._base import BDF_ORDER, Traits
from .switches import KINKED_ORDER, KINKED_SLACK, Switches

#: Rounding errors would defeat a local tolerance below this.
_FLOOR = 1e-14
#: Errors are measured against no less than this share of the first spread, whose own errors stay in the members.
_SMALLEST_SCALE = 1e-4
#: The integrator is restarted when the scale has fallen by this factor.
_RESTART = 10.0
#: The tolerance is also lowered when the drift reaches this share of what would end the run.
_DRIFT_SHARE = 0.03
#: After that, the old drift needs time to decay: t, or the drift, must first grow by this factor.
_NEWS = 3
#: The unknowns nearest zero have the tightest tolerances. Looking at only this many keeps a step cheap.
_CANDIDATES = 32
#: They are looked at this often in log time, within which they change little.
_LOOK = 0.25
#: The scale may lag behind theirs by this factor, and then gets ahead by as much, so that restarts are few.
_LAG = 2.0
#: It follows no unknown below this many spreads, since one that only passes zero would set the cost of the run.
_LEAST_NEED = 2e-3
#: With a model's gradients from differences, a lower need than this would only make the integrator follow their errors.
_DIFFERENCED_NEED = 3e-2
#: A multistep method takes about 1.6 rtol^(-1/6) steps in a unit of log time. Where it takes these multiples, the
#: flow is turning fast and amplifies errors, and more steps add to them, so the tolerance is lowered, once for each.
_BUSY = (3.0, 6.0)
#: It spends about this many steps on getting started, which say nothing about the flow.
_RAMP = 20
#: Where an inequality switches, the velocity has a kink, and a one-step method underrates its error by this factor.
_KINK_FACTOR = 0.03
#: It does so the more, the tighter its tolerance: by this power of rtol over its default.
_KINK_POWER = 0.25
#: A busy run looks for rows that touch after this many steps.
_TANGENCY_LOOK = 50


class Request(NamedTuple):
    """The tolerances that the user gave."""

    rtol: float
    atol: Array | None


class Schedule:
    """The local tolerances of a run. As it stands, they are those that were asked for.

    Attributes
    ----------
    scale : float
        The share of the initial spread that errors are now measured against.
    shortfall : float
        The factor by which rounding or an evaluation error has kept the local tolerance above what `rtol` calls for.
    was_raised : bool
        Whether the tolerance was raised because the integrator stalled.
    max_order : int or None
        The order that the tolerances are meant for, if that is not the integrator's highest.
    """

    max_order: int | None = None
    scale, shortfall, was_raised, _error = 1.0, 1.0, False, ErrorEstimate()

    def __init__(self, request: Request) -> None:
        self._request = request

    def local(self, point: Point) -> tuple[float, Array | float]:
        """Adapt to the ensemble at `point`, and return the integrator's rtol and its atol for each coordinate."""
        rtol, atol = self._request
        return rtol, rtol if atol is None else float(atol[0])

    def needs_restart(self, t: float, point: Point, drift_share: float) -> bool:
        """Tell whether the tolerance no longer suits the ensemble."""
        return False

    def allow_for_kinks(self) -> bool:
        """Note that an inequality has acted. Tell whether the latest step must be taken again, more finely."""
        return False

    def raise_floor(self, floor: float, error: ErrorEstimate) -> None:
        """Keep the local tolerance above `floor`, because of the model's evaluation `error` or of rounding."""

    def caveats(self) -> list[Caveat]:
        if self.shortfall <= 1:
            return []
        cause = "noise in the flow made the integrator crawl" if self.was_raised else "rounding errors set a floor"
        cause, advice = (str(self._error), f" {TO_MINIMIZE}") if self._error.share else (cause, "")
        text = (
            f"rtol = {self._request.rtol:g} could not be honoured: {cause}, so the local tolerance was "
            f"{self.shortfall:.2g} times looser than it calls for.{advice}"
        )
        return [Caveat(Code.TOLERANCE_NOT_MET, text)]


class Calibrated(Schedule):
    """Errors are measured against the ensemble's spread, which shrinks by orders of magnitude in a long run.

    The libraries cannot change a tolerance as they go, so it is changed in stages, each with a restart.
    """

    def __init__(self, flow: Flow, request: Request, traits: Traits, watches_drift: bool, paced: bool) -> None:
        """With `paced`, the number of steps says something about the flow, and not about a perturbation."""
        super().__init__(request)
        (rtol, atol), (factor, power) = request, traits.calibration
        self._flow, self._traits = flow, traits
        self._watches_drift, self._paced = watches_drift, paced and watches_drift
        self._clock, self._floor = Clock(flow.tau), _FLOOR
        self._wanted = factor * rtol * min(rtol / DEFAULT_RTOL, 1.0) ** power
        self._units = flow.span.error_units()
        variances = np.ones(len(self._units)) if flow.span.is_whole else flow.first.covariance.plain.diagonal()
        self._weights = self._units**-2 / (self._units**-2 @ variances)
        self._atol = None if atol is None else self._wanted / rtol * flow.span.tolerances(atol)
        self._extra = self._needed = self._kink_share = 1.0
        self._varying = np.flatnonzero(flow.span.varies)
        self._spreads = flow.span.frame.spread[self._varying]
        self._lowered_at, self._lowered_share, self._looked_at = -np.inf, 0.0, -np.inf
        self._pace = Pace(flow.stats.steps)
        self._busy: tuple[float, ...] = _BUSY if traits.multistep and self._paced else ()
        self._switches = Switches() if traits.lowers_order and self._paced and not flow.may_be_stiff else None

    def local(self, point: Point) -> tuple[float, Array]:
        self.scale = min(self.scale, self._scale_at(point))
        rtol, units = self._local(), self._units
        atol = rtol * units if self._atol is None else np.maximum(self._atol * self._extra, self._floor * units)
        self._note_shortfall()
        self._pace.before += _RAMP
        if self._switches is not None and self._switches.crowd:
            rtol, atol, self.max_order = KINKED_SLACK * rtol, KINKED_SLACK * atol, KINKED_ORDER
        else:
            self.max_order = None
        return max(rtol, self._traits.least_rtol), atol

    def allow_for_kinks(self) -> bool:
        self._busy = ()
        if self._traits.multistep:
            return False
        factor = _KINK_FACTOR * (self._request.rtol / DEFAULT_RTOL) ** _KINK_POWER
        self._kink_share, self._extra = factor, self._extra * factor
        return True

    def raise_floor(self, floor: float, error: ErrorEstimate) -> None:
        self._floor, self._error, self.was_raised = max(self._floor, floor), error if error.share else self._error, True

    def needs_restart(self, t: float, point: Point, drift_share: float) -> bool:
        now = self._clock.of(t)
        taken, local = self._pace.since_unit(now, self._flow.stats.steps), self._local()
        if self._paced and taken > 0 and taken % _TANGENCY_LOOK == 0 and self._raised_for_tangency(point):
            return True
        if self._switches is not None and self._switches.changed(now, point, local):
            return True
        if now > self._looked_at + _LOOK:
            self._looked_at = now
            self._needed = min(self._needed, self._tightest_unknown(point))
            self._note_shortfall()
        if local <= self._floor:
            return False
        news = t > _NEWS * self._lowered_at or drift_share > _NEWS * self._lowered_share
        if self._watches_drift and drift_share > _DRIFT_SHARE and news:
            self._lowered_at, self._lowered_share = t, drift_share
        elif self._busy and taken > self._busy[0] * local ** -(1 / (BDF_ORDER + 1)):
            self._busy = self._busy[1:]
        elif self._needed * _LAG < self.scale:
            self.scale = min(self._needed / _LAG, self.scale / _LAG**2)
            return True
        else:
            return self._scale_at(point) * _RESTART <= self.scale
        self.scale /= _RESTART
        self._extra /= _RESTART
        return True

    def _raised_for_tangency(self, point: Point) -> bool:
        """Raise the floor where active rows are almost parallel, so that rounding decides how they part."""
        blur = min(contact_blur(point), self._request.rtol)
        if blur <= self._local():
            return False
        self._floor, self.was_raised = _RESTART * blur, True
        return True

    def _local(self) -> float:
        return max(self._wanted * self.scale * self._kink_share, self._floor)

    def _note_shortfall(self) -> None:
        # A zero crossing may lower the need for a moment, so it counts only beyond the usual lag.
        wanted = self._wanted * min(1.0, _RESTART * self._needed)
        self.shortfall = max(self.shortfall, max(self._floor, self._traits.least_rtol) / wanted)

    def _scale_at(self, point: Point) -> float:
        scale = math.sqrt(inner(self._weights, diagonal_of(point.covariance.plain)))
        if scale * _RESTART <= self.scale and point.covariance.outlasts_spread:
            # The members merge exponentially, so their distance from zero takes over as the scale.
            frame = self._flow.span.frame
            sizes = frame.members(point.covariance.mean) / frame.spread
            scale = max(scale, np.sqrt(np.mean(sizes**2)))
        return min(max(scale, _SMALLEST_SCALE), 1.0)

    def _tightest_unknown(self, point: Point) -> float:
        """Return the least of the unknowns' tolerances, in their initial spreads. It is that of one near zero."""
        if self._atol is not None:
            return 1.0
        frame, varying = self._flow.span.frame, self._varying
        means = frame.members(point.covariance.mean).take(varying)
        if len(varying) > _CANDIDATES:
            nearest = np.argpartition(np.abs(means) / self._spreads, _CANDIDATES)[:_CANDIDATES]
            means, varying = means[nearest], varying[nearest]
        deviations = point.covariance.deviations.dot(frame.basis.take(varying, axis=1))
        least = _DIFFERENCED_NEED if self._flow.runs_per_member > 1 else _LEAST_NEED
        sizes = (np.abs(means) + np.abs(deviations).max(axis=0)) / frame.spread.take(varying)
        return max(float(sizes.min(initial=1.0)), least)
