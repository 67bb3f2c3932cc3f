"""Keep a wrong state from being reported as a success."""

import math

import numpy as np

from ..._basics import CLEAR, Array, BadValue, Caveat, Code, Failure
from ..._basics.algebra import largest
from ..._basics.run_checks import DEFAULT_RTOL
from ..._flow.flow import Flow, Point
from ..._flow.inequalities import Contacts
from ...integrators._base import StepFailure
from .health import inequality_health, multiplier_uncertainty, relative_drift, singular_text
from .outcome import WIDEN

#: Beyond this rounding error in a multiplier, the index-1 condition counts as lost.
_UNCERTAINTY = 1e-3
#: Beyond this drift, in spreads across the constraints, a multiplier has hardly a correct digit.
_LARGEST_DRIFT = 3e-2
#: The drift in spreads, over rtol, at which the multipliers lose the accuracy that rtol stands for.
_PER_RTOL = 3e3
#: The multipliers are expected to be accurate to this many rtol, so only a larger rounding error is news.
_MULTIPLIER_RTOLS = 1e3


class Guard:
    """Checks each state of an ensemble.

    Parameters
    ----------
    cure : str
        What to do when the ensemble collapses across the constraints.
    contacts : Contacts, optional
        For a method that follows the flow, and so may drift beyond an inequality.
    controlled : bool
        Whether the drift should be in proportion to `rtol`.
    perturbed : bool
        Whether the members are meant to leave the constraints.
    reports_drift : bool
        Whether any drift is allowed, with a caveat once it is large.
    """

    def __init__(
        self,
        flow: Flow,
        cure: str,
        rtol: float = DEFAULT_RTOL,
        contacts: Contacts | None = None,
        controlled: bool = False,
        perturbed: bool = False,
        reports_drift: bool = False,
    ) -> None:
        self._reports_drift = reports_drift
        self._contacts = contacts if flow.feasible_set is not None and flow.rows.closure.holds_members else None
        self._flow, self._cure, self._controlled, self.perturbed, self.rtol = flow, cure, controlled, perturbed, rtol
        #: The latest state's drift, as a share of what would end the run.
        self.drift_share = 0.0
        self.uncertainty = self._largest_drift = 0.0

    def moved_to(self, flow: Flow) -> "Guard":
        """Return the guard of a discrete method for a flow in other coordinates."""
        return Guard(flow, self._cure, self.rtol)

    def inspect(self, t: float, x: Array, nearby: Point) -> float:
        """Return the drift of the state x, or raise Failure if it cannot be trusted."""
        rows, size = self._flow.rows, largest(x)
        if not math.isfinite(size):
            raise StepFailure("the state is not finite.")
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
        if rows.enforced and not self.perturbed:
            drifts = relative_drift(nearby.schur, values if rows.is_whole else values[:, rows.index])
        if self._contacts is not None:
            violation, beyond = self._inspect_inequalities(t, x, nearby, self._contacts)
            drift, drifts = max(drift, violation), beyond if drifts is None else np.maximum(drifts, beyond)
        if drifts is not None:
            drifts = drifts * nearby.covariance.scale if nearby.covariance.is_squared else drifts
            # Such a metric fixes S, and lets members travel many spreads; the tolerance is relative to that.
            self._require_small_drift(t, drifts / max(1.0, size) if nearby.covariance.outlasts_spread else drifts)
        return drift

    def caveats(self) -> list[Caveat]:
        """Return whatever keeps a successful run from the accuracy that was asked for."""
        caveats = []
        if self.uncertainty > _MULTIPLIER_RTOLS * self.rtol:
            text = f"Rounding limits the multipliers to a relative accuracy of {self.uncertainty:.0e}."
            caveats.append(Caveat(Code.MULTIPLIER_ROUNDING, text))
        limit = _LARGEST_DRIFT if self._reports_drift else _PER_RTOL * self.rtol
        if self._largest_drift > limit and not self._controlled:
            effect = "multipliers are not accurate" if self._reports_drift else "errors may be far above rtol"
            text = f"The drift reached {self._largest_drift:.0e} spreads, so the {effect}."
            caveats.append(Caveat(Code.DRIFT, text))
        return caveats

    def _require_index_one(self, t: float, point: Point) -> None:
        uncertainty = multiplier_uncertainty(point)
        self.uncertainty = largest(uncertainty)
        if self.uncertainty > _UNCERTAINTY:
            j, lengths = int(np.argmax(uncertainty)), self._flow.rows.lengths[:, None]
            left, sizes, _ = np.linalg.svd(np.nan_to_num(point.normals[j % len(point.normals)]) / lengths, False)
            if self._flow.rows.closure.holds_members and _is_the_cause(sizes[-1], point):
                raise Failure("degenerate", singular_text(self._flow.rows, t, j, left[:, -1]))
            cure = (
                self._cure
                if t > 0 and not point.covariance.outlasts_spread
                else f"Spread the members more widely, or {WIDEN}."
            )
            letter, owner = ("M", "flow's metric") if point.covariance.is_squared else ("C", "ensemble")
            raise Failure(
                "degenerate",
                f"At t = {t:.6g}, S = N {letter} Nᵀ is singular to working precision for member {j}: the {owner} has "
                f"no spread left across the constraints, and the index-1 condition is lost. {cure}",
            )

    def _inspect_inequalities(self, t: float, x: Array, nearby: Point, contacts: Contacts) -> tuple[float, Array]:
        """Return the largest violation, and each member's in the ensemble's spreads across the row."""
        contact, feasible_set = contacts.at(t, nearby), nearby.feasible_set
        assert feasible_set is not None
        if not contact.active[:, feasible_set.equalities :].any():
            return 0.0, np.zeros(len(x))
        uncertainty, violations, drifts = inequality_health(nearby, contact, x)
        self.uncertainty = max(self.uncertainty * self._flow.rows.enforced, float(uncertainty.max()))
        if contact.blocked.any() or not uncertainty.max() <= _UNCERTAINTY:
            j, column = np.unravel_index(np.argmax(uncertainty + contact.blocked[:, None]), uncertainty.shape)
            if (k := int(contact.columns[column])) < feasible_set.own and nearby.polyhedra is not None:
                size = np.linalg.norm(nearby.polyhedra.normals[j, k]) / feasible_set.lengths[k]
                if _is_the_cause(size, nearby):
                    raise Failure("degenerate", singular_text(feasible_set, t, int(j), np.ones(1), k))
            row = feasible_set.describe(k)
            raise Failure(
                "degenerate",
                f"At t = {t:.6g}, the ensemble has no spread left across {row}, which acts on member {j}, and the "
                f"index-1 condition is lost. Stop earlier, or {WIDEN}.",
            )
        return float(violations.max()), drifts.max(axis=1)

    def _require_small_drift(self, t: float, drifts: Array) -> None:
        # The relative error in λ is a fraction of the relative drift.
        allowed = max(_PER_RTOL * self.rtol, CLEAR * self.uncertainty) if self._controlled else np.inf
        allowed = min(allowed, _LARGEST_DRIFT)
        worst = largest(drifts)
        self._largest_drift, self.drift_share = max(self._largest_drift, worst), worst / allowed
        if not (self.drift_share <= 1 or self._reports_drift):
            raise Failure(
                "inaccurate",
                f"At t = {t:.6g}, member {np.argmax(drifts)} is off the constraints by {worst:.2g} times "
                "the ensemble's spread across them, so its multipliers are not accurate. Tighten rtol, use a "
                "stabilised formulation, or use inflation.",
            )


def _is_the_cause(normal: float, point: Point) -> bool:
    """S is small through N or through C. Tell whether a normal, relative to its usual length, is the smaller."""
    widths = np.linalg.svd(point.covariance.factor(), compute_uv=False)
    return bool(normal < widths[-1] / max(widths[0], 1.0))
