"""The one time loop: outputs, stopping, history, progress, checkpoints and failure."""

from __future__ import annotations

import reprlib
import time
from bisect import bisect_right
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from .._basics.checks import Array
from .._basics.errors import BadValue, OutOfBudget, OutOfTime, TooManyFailures, release_frames
from .._flow.clock import Clock
from .._flow.flow import Flow, Point
from .._flow.forcing import Forcing
from .._stepping.protocol import Leg, State, Step
from ..integrators._base import StepFailure
from .crawl import Crawl
from .crossing import Crossing, Crossings, Stride
from .findings import Account, findings
from .guard import Failure, Guard
from .progress import progress_bar
from .record import Record, Snapshot
from .rest import Rest
from .resting import Resting
from .settings import Settings
from .solution import Solution
from .stopping import StepInfo

Ending = tuple[str, str]

#: A step must multiply t by more than this, or it has only moved within the rounding error of t.
_ADVANCE = 1 + 1e-15
_OUT_OF_RUNS = "The budget of forward evaluations is spent"
_OUT_OF_TIME = "The budget of wall time is spent, and the workers have not answered"


class Origin(NamedTuple):
    """Where a run begins, with the multipliers there if they are not the flow's own."""

    t: float
    point: Point
    multipliers: Array | None = None
    resting: Resting | None = None

    @classmethod
    def of(cls, flow: Flow, saved: Solution) -> Origin:
        t = float(saved.t[-1])
        return cls(t, flow.at(flow.span.coordinates(saved.ensemble[-1])) if t > 0 else flow.first)


class Run:
    """Receives an integrator's steps, and decides what to keep and when to stop.

    `_last` only ever holds a state that has passed the guard, and it moves on only after everything
    before it is recorded. So a run can be closed at any moment, by a failure or by Ctrl-C.
    """

    def __init__(
        self,
        flow: Flow,
        settings: Settings,
        record: Record,
        origin: Origin | None = None,
        forcing: Forcing | None = None,
    ) -> None:
        self._flow, self._settings, self._record, self._forcing = flow, settings, record, forcing
        self._stepper, self._rules, rtol = settings.stepper, settings.rules, settings.request.rtol
        self._guard = Guard(flow, self._stepper, rtol, forcing is not None, record.contacts)
        self._schedule = self._stepper.schedule(flow, settings.request, forcing is not None)
        self._crossings = Crossings(self._rules, flow.problem.data.size, Clock(flow.tau), rtol)
        self._rest = None if self._rules.steady is None else Rest(self._rules.steady, flow)
        self._crawl, self._local_rtol = Crawl(flow, self._stepper), rtol
        self._times: list[float] = settings.t_eval.tolist()
        self._ending: Ending | None = None
        self._alerts: list[str] = []
        self._advance_bar: Callable[[float, float], None] = lambda t, misfit: None
        t, point, multipliers, self._resting = origin or Origin(0.0, flow.first)
        if self._stepper.merges:
            multipliers = np.zeros((len(point.x), (flow.region or flow.rows).count))
        self._last = record.snapshot(t, point.x, point, multipliers, flow.rows.drift(point.x))
        #: The integrator's own state at that time, and whether `_last` is already projected and exact.
        self._state: State = point.x, multipliers
        self._settled, self._last = True, replace(self._last, projected=t == 0 and forcing is None)
        if not record.rows:
            record.rows.append(self._last.row)
        if t in settings.t_eval and not any(output.t == t for output in record.outputs):
            record.add_output(self._last)
        self._crossings.start(t, partial(flow.span.frame.members, point.x), flow.start.given)

    @property
    def last_point(self) -> Point:
        return self._last.point

    @property
    def _taken(self) -> int:
        """The steps of all parts of the run."""
        return len(self._record.rows) - 1

    def execute(self) -> Solution:
        """Run to the end. An exception from a user's code passes through, with the run as `.solution`."""
        try:
            with progress_bar(self._settings.progress, self._flow.tau, self._settings.t_final) as self._advance_bar:
                status, message = self._integrate()
        except (Exception, KeyboardInterrupt) as error:
            status = "interrupted" if isinstance(error, KeyboardInterrupt) else "exception"
            solution = self._close(status, f"Stopped after t = {self._last.t:.6g} by {error!r}.")
            error.add_note(f"The run had reached t = {self._last.t:.6g}, and is kept as this exception's .solution.")
            with suppress(AttributeError):
                setattr(error, "solution", solution)  # noqa: B010
            release_frames(error)
            raise
        return self._close(status, message)

    def accept(self, step: Step) -> bool:
        """Take a step from the integrator, and tell whether it should go on."""
        if not (step.t > self._last.t * _ADVANCE or step.t == self._settings.t_final):
            raise StepFailure("the step fell to the rounding error of time.")
        if self._schedule.disowns_step():
            return False
        x, multipliers = step.state
        drift = self._guard.inspect(step.t, x, step.nearby)
        drift_share = self._guard.drift_share
        seen = self._record.snapshot(step.t, x, step.nearby, multipliers, drift)
        crossing, settled = None, step.t == self._settings.t_final
        if settled or self._crossings:
            settle = cache(lambda t: self._settle(t, self._state_at(step, t), step.nearby))
            crossing = self._crossings.first(self._stride(step, seen, settle)) if self._crossings else None
            settled |= crossing is not None
            seen = settle(step.t if crossing is None else crossing.t) if settled else seen
        self._keep(step, seen)
        self._flow.stats.steps += 1
        self._last, self._state, self._settled = seen, step.state, settled
        self._advance_bar(seen.t, seen.row.misfit)
        self._ending = self._reason_to_stop(seen, crossing)
        self._write_checkpoint()
        return self._ending is None and not self._schedule.needs_restart(step.t, step.nearby, drift_share)

    def reject(self, error: BadValue) -> None:
        """Note that the integrator tried an unusable state."""
        self._guard.reject(self._last.t, error)

    def _integrate(self) -> Ending:
        try:
            self._ending = self._reason_not_to_start()
            self._write_checkpoint()
            reserve = len(self._last.x) * self._flow.data.runs_per_member * (not self._stepper.exact)
            try:
                with self._flow.model.within_budget(self._rules.evaluations, reserve):
                    self._march()
            except OutOfBudget as spent:
                self._ending = self._ending or self._out_of_budget(spent)
            assert self._ending is not None
            status, reason = self._ending
            with suppress(OutOfBudget):
                self._settle_last()
        except (Failure, StepFailure) as error:
            status, reason = (
                error if isinstance(error, Failure) else self._guard.explain(self._last.t, str(error))
            ).args
            return status, reason + ("" if status == "bad_value" else self._crawl.cause(self._last.x))
        except TooManyFailures as error:
            return "too_many_failures", f"After t = {self._last.t:.6g} {error}. Mend the model, or give bounds."
        except BadValue as error:
            return self._guard.bad_value(self._last.t, str(error)).args
        return status, reason if status == "immobile" else self._describe(status, reason)

    def _out_of_budget(self, spent: OutOfBudget) -> Ending:
        timed_out = isinstance(spent, OutOfTime)
        if not self._flow.stats.steps and (timed_out or np.isfinite(self._rules.evaluations)):
            self._alerts.append(
                "The budget is too small for the start and one step, so a repeat cannot advance either."
            )
        return "budget", _OUT_OF_TIME if timed_out else _OUT_OF_RUNS

    def _march(self) -> None:
        """Run the integrator, and again whenever its tolerance has to follow the ensemble."""
        while self._ending is None:
            if not self._settled:
                self._flow.stats.restarts += 1
            start = self._last.point if self._settled else self._flow.at(self._state[0])
            rtol, atol = self._schedule.local(start)
            self._local_rtol = rtol
            if self._schedule.noisy:
                self._guard.loosen(self._settings.request.rtol * self._schedule.shortfall)
            if self._stepper.adaptive:
                self._record.note_tolerances(rtol, atol)
            leg = Leg(self._flow, self._last.t, start, self._settings.t_final, rtol, atol, self._forcing, self._taken)
            self._stepper.march(leg, self)

    def _reason_not_to_start(self) -> Ending | None:
        flow, last = self._flow, self._last
        self._guard.inspect(last.t, last.x, last.point)
        if any(level.misfit(last) <= level.value for level in self._crossings.levels):
            return "discrepancy", "The misfit is at the discrepancy level"
        if self._resting is not None or (flow.is_immobile and self._forcing is None):
            for t in np.union1d(self._settings.t_eval[self._settings.t_eval > 0], self._settings.t_final):
                self._last = replace(last, row=last.row._replace(t=float(t)))
                self._record.add_output(self._last)
            if self._record.path is not None:
                self._record.path.add(self._last.t, Clock(flow.tau), lambda t: last.x)
            if self._resting is not None:
                return (
                    "finished" if self._rest is None else "steady",
                    "The members had merged at an optimum, and stay there",
                )
            return "immobile", (
                f"Nothing can move: the ensemble spans {flow.span.frame.rank} direction(s), and "
                f"{flow.rows.count} independent nonlinear constraint(s) use them all. Add members."
            )
        if last.t >= self._settings.t_final:
            return "finished", "Reached the final time"
        return self._stepper.reason_to_stop(self._taken)

    def _reason_to_stop(self, seen: Snapshot, crossing: Crossing | None) -> Ending | None:
        asked = self._settings.callback is not None and self._settings.callback(self._info(seen))
        if crossing is not None:
            return crossing.status, crossing.reason
        jitter = self._local_rtol if self._stepper.adaptive and self._flow.data.noise.share else 0.0
        if self._rest is not None and self._rest(seen.t, seen.x, jitter):
            return "steady", "The ensemble came to rest"
        if seen.t == self._settings.t_final:
            return "finished", "Reached the final time"
        if (own := self._stepper.reason_to_stop(self._taken)) is not None:
            return own
        if asked:
            if not isinstance(asked, bool | np.bool_):
                self._alerts.append(
                    f"The callback returned {reprlib.repr(asked)}, which is not a bool, but counts as true and stops "
                    "the run. To go on, return None or False."
                )
            return "callback", "The callback stopped the run"
        if time.perf_counter() - self._record.started >= self._rules.seconds:
            return "budget", "The budget of wall time is spent"
        if self._flow.stats.steps >= self._stepper.method.max_steps:
            raise Failure(
                "step_limit",
                f"{self._stepper.method.max_steps:,} steps reached only t = {seen.t:.6g}. "
                + self._stepper.limit_advice(),
            )
        self._guard.require_progress(seen.t)
        self._crawl.check(seen.t, seen.x, self._local_rtol)
        return None

    def _describe(self, status: str, reason: str) -> str:
        message = f"{reason} (t = {self._last.t:.6g})."
        for level in self._crossings.levels if status != "discrepancy" else ():
            message += f" {level.shortfall(self._last)}"
        if status == "finished" and self._rest is not None:
            message += " The ensemble had not come to rest."
        return message

    def _info(self, seen: Snapshot) -> StepInfo:
        row, stats = seen.row, self._record.stats()
        return StepInfo(
            t=row.t,
            misfit=row.misfit,
            spread=row.spread,
            drift=row.drift,
            steps=stats.steps,
            forward_evaluations=stats.forward_evaluations,
            _members=partial(self._flow.span.frame.members, seen.x),
        )

    def _projected(self, t: float, x: Array) -> Array:
        projected = self._flow.project(x) if self._stepper.projects else x
        if projected is None:
            raise Failure(
                "inaccurate",
                f"The state at t = {t:.6g} is too far off the constraints to project. Take shorter steps.",
            )
        return projected

    def _settle(self, t: float, state: State, nearby: Point) -> Snapshot:
        """Make a state fit to return: project it, and evaluate the flow exactly there, unless `nearby` is that."""
        flow, (x, multipliers) = self._flow, state
        drift = max(flow.rows.drift(x), 0.0 if flow.region is None else float(flow.region.violations(x).max()))
        projected = self._projected(t, x)
        point = nearby if self._stepper.exact else self._flow.at(projected)
        self._guard.inspect(t, projected, point)
        return replace(self._record.snapshot(t, projected, point, multipliers, drift), projected=self._stepper.projects)

    def _settle_last(self) -> None:
        if not self._settled:
            self._last, self._settled = self._settle(self._last.t, self._state, self._last.point), True

    def _keep(self, step: Step, end: Snapshot) -> None:
        """Record a step up to `end`. An output at the final time is added when the run is closed."""
        times = self._times[bisect_right(self._times, self._last.t) : bisect_right(self._times, end.t)]
        for t in [end.t] if self._settings.keeps(self._taken + 1) else times:
            if t != self._settings.t_final:
                self._record.add_output(self._settle(t, self._state_at(step, t), step.nearby))
        if self._record.path is not None:
            self._record.path.add(end.t, step.clock, partial(self._coordinates, step))
        self._record.rows.append(end.row)

    def _state_at(self, step: Step, t: float) -> State:
        return step.state if t == step.t or step.interpolate is None else step.interpolate(t)

    def _coordinates(self, step: Step, t: float) -> Array:
        return self._projected(t, self._state_at(step, t)[0])

    def _stride(self, step: Step, seen: Snapshot, settle: Callable[[float], Snapshot]) -> Stride:
        def members(t: float) -> Array:
            return self._flow.span.frame.members(self._coordinates(step, t))

        return Stride(self._last, seen, step.interpolate is not None, members, settle)

    def _write_checkpoint(self) -> None:
        if self._settings.checkpoint is not None and self._ending is None:
            self._settings.checkpoint.write_if_due(lambda: self._so_far("running", "The run has not ended yet."))

    def _close(self, status: str, message: str) -> Solution:
        solution = self._so_far(status, message)
        if self._settings.checkpoint is not None:
            self._settings.checkpoint.write(solution)
        return solution

    def _so_far(self, status: str, message: str) -> Solution:
        """Return the run up to the latest state. After a failure this never runs the model, which may be the cause."""
        last = self._last
        if not self._settled and self._stepper.projects:
            with suppress(Exception):
                x = self._flow.project(last.x)
                last = last if x is None else replace(last, x=x)
        parts = self._flow, self._settings, self._guard, self._schedule, self._resting
        run = Account(*parts, self._alerts, self._record.lasting, self._record.stats())
        return self._record.solution(last, status, **findings(run, last, self._record.members(last), status, message))
