"""Keep a wrong state from being reported as a success."""

from __future__ import annotations

import math
from collections import deque

import numpy as np

from .._basics.algebra import largest
from .._basics.checks import Array
from .._basics.errors import BadValue
from .._basics.rounding import CLEAR
from .._flow.clock import Clock
from .._flow.flow import Flow, Point
from .._flow.safe import Contacts
from .._stepping.protocol import Stepper
from .health import inequality_health, multiplier_uncertainty, relative_drift
from .outcome import WIDEN

#: The largest rounding error in a multiplier, and the largest drift in spreads, of a trusted state.
_UNCERTAINTY, _DRIFT = 1e-3, 3e-2
#: The drift in spreads, over rtol, at which the multipliers lose the accuracy that rtol stands for.
_PER_RTOL = 3e3
#: This many bad values within this much log time mean that shorter steps will not get past them.
_PERSISTENT, _PROGRESS = 25, 1e-3
#: The share of its step limit that an implicit method may spend on one unit of log time, and the least count.
_STALL, _LEAST_PATIENCE = 0.04, 1e3
#: The multipliers are expected to be accurate to this many rtol, so only a larger rounding error is news.
_MULTIPLIER_RTOLS = 1e3
#: A bad value is blamed for a failure that follows within this many steps.
_RECENT = 10
_SMOOTHNESS = "Check that the model and the constraints are smooth, and accurate well beyond the tolerance."


class Failure(Exception):
    """The run must end. The arguments are its status and its message."""


class Guard:
    """Checks each state, and keeps track of the trial states that were unusable."""

    def __init__(self, flow: Flow, stepper: Stepper, rtol: float, perturbed: bool, contacts: Contacts) -> None:
        follows = flow.region is not None and stepper.follows_flow and flow.rows.closure.holds_members
        self._contacts = contacts if follows else None
        self._flow, self._perturbed, self._clock = flow, perturbed, Clock(flow.tau)
        self._rtol, self._controlled, self._merges = rtol, stepper.controls_drift, stepper.merges
        self._remedy = "" if not stepper.exact else ' Or give failed="resample".'
        self._advice = _SMOOTHNESS if stepper.adaptive else ""
        stalls = stepper.can_stall and not perturbed
        self._patience = max(_STALL * stepper.method.max_steps, _LEAST_PATIENCE) if stalls else np.inf
        self._milestone = -np.inf, 0
        self._rejected: deque[float] = deque(maxlen=_PERSISTENT)
        self._complaint, self._complaint_step = "", 0
        #: The latest state's drift, as a share of what would end the run.
        self.drift_share = 0.0
        self.uncertainty = self._largest_drift = 0.0

    def inspect(self, t: float, x: Array, nearby: Point) -> float:
        """Return the drift of the state x, or raise Failure if it cannot be trusted."""
        rows, size = self._flow.rows, largest(x)
        if not math.isfinite(size):
            raise self.explain(t, "the state is not finite.")
        if self._merges:
            return rows.drift(x[:1])
        if rows.enforced:
            self._require_index_one(t, nearby)
        values = nearby.values if x is nearby.x and rows.is_whole else rows.gather(rows.every.values(x))
        drift = largest(values)
        if not math.isfinite(drift):
            raise BadValue(f"a constraint is not finite for member {np.argwhere(~np.isfinite(values))[0, 0]}")
        broken = rows.broken_row(values, x)
        if broken is not None:
            raise Failure(
                "degenerate",
                f"At t = {t:.6g}, {rows.every.describe(broken)} no longer holds. At the start it was redundant or "
                "had no slope within the ensemble's span, so it got no multiplier. Spread the ensemble more "
                "widely, or write the constraint so that its gradient does not vanish on it. "
                f"If it is curved, {WIDEN}.",
            )
        drifts = None
        if rows.enforced and not self._perturbed:
            drifts = relative_drift(nearby.schur, values if rows.is_whole else values[:, rows.index])
        if self._contacts is not None:
            violation, beyond = self._inspect_inequalities(t, x, nearby, self._contacts)
            drift, drifts = max(drift, violation), beyond if drifts is None else np.maximum(drifts, beyond)
        if drifts is not None:
            # Inflation fixes S, and lets members travel many spreads; the tolerance is relative to that.
            self._require_small_drift(t, drifts / max(1.0, size) if self._flow.inflation.size else drifts)
        return drift

    def require_progress(self, t: float) -> None:
        """Raise Failure if an implicit method crawls, as it does when noise defeats its error control."""
        now, steps = self._clock.of(t), self._flow.stats.steps
        if now > self._milestone[0] + 1:
            self._milestone = now, steps
        elif steps - self._milestone[1] > self._patience:
            raise Failure(
                "step_limit",
                f"The run has stalled at t = {t:.6g}: {self._patience:,.0f} steps did not triple t. The model is "
                "noisy or rough at this tolerance, or the data leave a direction free and rounding drives it. "
                "Loosen rtol, give forward_jac or a prior, stop earlier, or raise the method's max_steps.",
            )

    def loosen(self, rtol: float) -> None:
        """Expect no more than this accuracy from now on, and give a run that crawled a fresh start."""
        if rtol > self._rtol:
            self._rtol, self._milestone = rtol, (-np.inf, 0)

    def caveats(self) -> list[str]:
        """Return sentences on whatever keeps a successful run from the accuracy that was asked for."""
        caveats = []
        if self.uncertainty > _MULTIPLIER_RTOLS * self._rtol:
            caveats.append(f"Rounding limits the multipliers to a relative accuracy of {self.uncertainty:.0e}.")
        if self._largest_drift > _PER_RTOL * self._rtol and not self._controlled:
            caveats.append(f"The drift reached {self._largest_drift:.0e} spreads, so the errors may be far above rtol.")
        return caveats

    def reject(self, t: float, error: BadValue) -> None:
        """Note an unusable trial state after the time t, and raise Failure if they persist."""
        if str(error):
            self._complaint, self._complaint_step = str(error), self._flow.stats.steps
        self._rejected.append(self._clock.of(t))
        if len(self._rejected) == _PERSISTENT and self._rejected[-1] - self._rejected[0] < _PROGRESS:
            raise self.explain(t, "trial states keep being unusable.")

    def explain(self, t: float, reason: str) -> Failure:
        """Name the cause of an integrator's failure: a recent bad value, if there was one."""
        if self._complaint and self._flow.stats.steps - self._complaint_step <= _RECENT:
            return self.bad_value(t, self._complaint)
        return Failure("step_failed", f"The integrator stopped at t = {t:.6g}: {reason} {self._advice}".rstrip())

    def bad_value(self, t: float, complaint: str) -> Failure:
        return Failure(
            "bad_value",
            f"Just after t = {t:.6g}, {complaint or 'the state is not finite'}, and the run cannot step past that. "
            "Give bounds, or change variables, so that members cannot leave the model's domain." + self._remedy,
        )

    def _require_index_one(self, t: float, point: Point) -> None:
        uncertainty = multiplier_uncertainty(point)
        self.uncertainty = largest(uncertainty)
        if self.uncertainty > _UNCERTAINTY:
            remedy = (
                (
                    "Stop earlier, or use minimize."
                    if self._remedy
                    else "Use inflation, such as inflation=0.1, or stop earlier."
                )
                if t > 0 and not self._flow.inflation
                else "Inflation cannot help where a constraint's gradient vanishes or two are parallel: "
                f"move the members away from such points, and spread them more widely. For a narrow ensemble, {WIDEN}."
            )
            raise Failure(
                "degenerate",
                f"At t = {t:.6g}, S = N C Nᵀ is singular to working precision for member {np.argmax(uncertainty)}: "
                f"the ensemble has no spread left across the constraints, and the index-1 condition is lost. {remedy}",
            )

    def _inspect_inequalities(self, t: float, x: Array, nearby: Point, contacts: Contacts) -> tuple[float, Array]:
        """Return the largest violation, and each member's in the ensemble's spreads across the row."""
        contact, region = contacts.at(t, nearby), nearby.region
        assert region is not None
        if not contact.active[:, region.equalities :].any():
            return 0.0, np.zeros(len(x))
        uncertainty, violations, drifts = inequality_health(nearby, contact, x)
        self.uncertainty = max(self.uncertainty * self._flow.rows.enforced, float(uncertainty.max()))
        if contact.blocked.any() or not uncertainty.max() <= _UNCERTAINTY:
            j, column = np.unravel_index(np.argmax(uncertainty + contact.blocked[:, None]), uncertainty.shape)
            raise Failure(
                "degenerate",
                f"At t = {t:.6g}, the ensemble has no spread left across {region.describe(contact.columns[column])}, "
                f"which acts on member {j}, and the index-1 condition is lost. Stop earlier, or {WIDEN}.",
            )
        return float(violations.max()), drifts.max(axis=1)

    def _require_small_drift(self, t: float, drifts: Array) -> None:
        # The relative error in λ is a fraction of the relative drift.
        allowed = min(_DRIFT, max(_PER_RTOL * self._rtol, CLEAR * self.uncertainty)) if self._controlled else _DRIFT
        worst = largest(drifts)
        self._largest_drift, self.drift_share = max(self._largest_drift, worst), worst / allowed
        if not self.drift_share <= 1:
            raise Failure(
                "inaccurate",
                f"At t = {t:.6g}, member {np.argmax(drifts)} is off the constraints by {worst:.2g} times "
                "the ensemble's spread across them, so its multipliers are not accurate. Tighten rtol, use a "
                "stabilised formulation, or use inflation.",
            )
