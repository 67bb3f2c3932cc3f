"""A run of a whole ensemble: the states are guarded, projected and judged alike, whatever makes them."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..._basics import ACCUMULATED, EPS, TINY, Array, Caveat, Code, Failure
from ..._flow.clock import Clock
from ..._flow.flow import Flow, Point
from ..._flow.inequalities import Contacts
from ..._flow.setup import FlowSetup
from ..._results.parts import Notes
from ..._results.solution import Solution
from ...integrators._base import StepFailure
from ..controls import Controls
from ..crossing import Level
from ..launch import resuming
from ..record import Snapshot
from ..run import Ending, Run
from .guard import Guard
from .outcome import WIDEN, Outcome
from .reach import why_unreached
from .steady_start import SteadyStart, starting_flow


class Origin(NamedTuple):
    """Where a run begins.

    Attributes
    ----------
    sources : (J,) array or None
        As in `Evaluation`.
    multipliers : array or None
        Those there, if they are not the flow's own.
    steady : SteadyStart or None
        For members that are to stay there.
    saved : Solution or None
        The run that has led there.
    flow : Flow or None
        That of the point, if its coordinates are not those of the start.
    """

    t: float
    point: Point
    sources: np.ndarray | None = None
    multipliers: Array | None = None
    steady: SteadyStart | None = None
    saved: Solution | None = None
    flow: Flow | None = None


def origin_of(setup: FlowSetup, controls: Controls, saved: Solution | None, rtol: float) -> tuple[Flow, Origin]:
    """Return the flow of a run, and its start or the last state of the `saved` one."""
    flow, steady = starting_flow(setup, rtol)
    if steady is not None:
        return flow, Origin(0.0, flow.first, None, steady.multipliers, steady)
    if saved is not None:
        with resuming(controls, flow.first.fit, saved):
            if saved.t[-1] > 0:
                x, outputs, sources = flow.data.evaluate(flow.span.coordinates(saved.ensemble[-1]))
                t = float(saved.t[-1])
                return flow, Origin(t, flow.at(t, x, outputs), sources, saved=saved)
    return flow, Origin(0.0, flow.first, flow.initial.sources, saved=saved)


class EnsembleRun(Run):
    """Making a state fit to return may cost an evaluation, so a step leaves the arguments for that in `_unsettled`."""

    #: Whether states are projected onto the constraints before they are returned.
    _projects = True

    def __init__(
        self, flow: Flow, controls: Controls, origin: Origin, guard: Guard, contacts: Contacts, discrete: bool
    ) -> None:
        self._flow, self._origin, self._guard, self._contacts = flow, origin, guard, contacts
        super().__init__(flow, controls, flow.first.fit, origin.saved)
        self._unsettled: tuple[Array, Array | None, Point | None] | None = None
        t, point, flow = origin.t, origin.point, origin.flow or flow
        if origin.flow is not None:
            self._move_to(origin.flow)
        first = self._snapshot(t, point.x, point, origin.multipliers, flow.drift(point.x))
        self._begin(replace(first, projected=t == 0 and not guard.perturbed), origin.saved if discrete else None)

    def _move_to(self, flow: Flow) -> None:
        """Take further states in the coordinates of another flow."""
        self._flow, self._contacts, self._guard = flow, Contacts(flow), self._guard.moved_to(flow)
        self.record.rebase(flow)

    def _attempt(self, work: Callable[[], None]) -> Ending:
        def explained() -> None:
            try:
                work()
            except StepFailure as error:
                raise self._explain(str(error)) from None

        return super()._attempt(explained)

    def _explain(self, reason: str) -> Exception:
        """Name the cause of a step that failed."""
        return Failure("step_failed", f"The integrator stopped at t = {self._last.t:.6g}: {reason}")

    def _time_scales(self) -> tuple[float, float]:
        """The slowest is that of the direction which the data constrain least, of those that they do."""
        flow, residuals = self._flow, self._flow.first.fit.residuals
        gains = np.linalg.svd(residuals - residuals.mean(axis=0), compute_uv=False)[: flow.span.frame.rank]
        gains = gains[gains > ACCUMULATED * EPS * np.linalg.norm(residuals)]
        slowest = (
            len(residuals) / gains[-1] ** 2 / min(flow.first.covariance.inflation.size or 1.0, 1.0)
            if len(gains)
            else 0.0
        )
        return flow.tau, float(slowest)

    def _share_done(self) -> Callable[[float], float] | None:
        """The work is spread about evenly over log time."""
        clock, end = Clock(self._flow.tau), self._controls.t_final
        return None if end == np.inf else lambda t: clock.of(t) / max(clock.of(end), TINY)

    def _reason_not_to_start(self) -> Ending | None:
        self._guard.inspect(self._last.t, self._last.x, self._origin.point)
        return super()._reason_not_to_start()

    def _reason_to_stay(self) -> Ending | None:
        if self._origin.steady is None:
            return super()._reason_to_stay()
        return "finished" if self._steady is None else "steady", "The members had merged at an optimum, and stay there"

    def _own_ending(self) -> Ending | None:
        return ("finished", "Reached the final time") if self._last.t >= self._controls.t_final else None

    def _why_unreached(self, level: Level) -> str:
        """A localised update leaves the span."""
        return "" if "localization" in self._controls.method_options else why_unreached(self._flow, level, self._last)

    def _snapshot(self, t: float, x: Array, point: Point, multipliers: Array | None, drift: float) -> Snapshot:
        """Describe a state. Without `multipliers`, they are the flow's at `point`."""
        if multipliers is None and self._flow.feasible_set is not None:
            contact = self._contacts.at(t, point)
            return self.record.snapshot(t, x, point.fit, contact.multipliers, drift, contact.columns)
        return self.record.snapshot(t, x, point.fit, point.multipliers() if multipliers is None else multipliers, drift)

    def _projected(self, t: float, x: Array) -> Array:
        projected = self._flow.project(x) if self._projects else x
        if projected is None:
            text = f"The state at t = {t:.6g} is too far off the constraints to project. Take shorter steps."
            raise Failure("inaccurate", text)
        return projected

    def _settle(self, t: float, x: Array, multipliers: Array | None, point: Point | None = None) -> Snapshot:
        """Make a state fit to return: project it, and evaluate the flow there, unless `point` is that."""
        drift, projected = self._flow.drift(x), self._projected(t, x)
        point = point or self._flow.at(t, projected)
        self._guard.inspect(t, projected, point)
        return replace(self._snapshot(t, projected, point, multipliers, drift), projected=self._projects)

    def _settle_last(self) -> None:
        if self._unsettled is not None:
            self._last, self._unsettled = self._settle(self._last.t, *self._unsettled), None

    def _so_far(self) -> Snapshot:
        if self._unsettled is not None and self._projects:
            with suppress(Exception):
                return replace(self._last, x=self._projected(self._last.t, self._last.x))
        return self._last

    def _spread_caveats(self, members: Array, converged: bool) -> list[Caveat]:
        """Return those on a spread that the method's error has swamped."""
        return []

    def _judge(self, last: Snapshot, status: str, judged: bool) -> tuple[dict[str, Any], list[Caveat]]:
        flow, steady_start, members = self._flow, self._origin.steady, self.record.reported(last)
        outcome = Outcome(flow, last, members, examine=judged and steady_start is None)
        converged, caveats = judged and (outcome.converged or steady_start is not None), []
        if judged and steady_start is None:
            wanted, steady = flow.seeks_optimum or self._steady is not None, status == "steady"
            caveats += [] if converged else _flattened(flow)
            caveats += outcome.caveats(wanted and status in ("finished", "steady", "budget"), steady)
            caveats += self._spread_caveats(members, converged)
        notes = Notes(
            unseen=None if steady_start is None else steady_start.distance.tolist(),
            flattened=bool(len(flow.rows.flattened)),
            uncertainty=self._guard.uncertainty,
        )
        found = {"converged": converged, "_estimate": outcome.estimate, "_notes": notes}
        return found, caveats + (self._guard.caveats() if judged else [])


def _flattened(flow: Flow) -> list[Caveat]:
    text = (
        "is curved, but the ensemble is too narrow to tell it from a plane, so it was taken as flat and the path is "
        f"not the flow's. Widen the ensemble, or {WIDEN}."
    )
    return [
        Caveat(Code.FLATTENED, f"{flow.rows.every.describe(row).capitalize()} {text}")
        for row in flow.rows.flattened[:1]
    ]
