"""The time loop: it hands segments to a stepper, and takes its steps."""

import math
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np

from .._basics import EPS, LASTING, ROUNDING, Array, BadValue, Caveat, Code
from .._basics.algebra import largest
from .._flow.clock import Clock
from .._flow.flow import Flow
from .._flow.forcing import Forcing
from .._flow.inequalities import Contacts
from .._flow.setup import FlowSetup
from .._results.solution import Solution, notes_of
from .._run.ensemble.guard import Guard
from .._run.ensemble.outcome import lost_spread
from .._run.ensemble.run import EnsembleRun, Origin, origin_of
from .._run.launch import launch
from .._run.record import Snapshot
from .._run.run import Ending
from .._setup.fit import CallableData
from .._space.shared_differences import Allowance
from ..integrators._base import StepFailure
from .monitors.locator import Locator, Stride
from .monitors.singular import SingularWatch
from .monitors.stall import Remedy, Stall
from .monitors.trials import UnusableTrials
from .settings import Settings
from .stepping.protocol import Segment, Step

#: The slopes' truncation gets this share of rtol, and a step is at most about this share of the time so far.
_SHARE = 0.1


def integrate(setup: FlowSetup, settings: Settings) -> Solution:
    """Make one run, or resume it."""

    def begin(saved: Solution | None) -> TimeLoop:
        flow, origin = origin_of(setup, settings, saved, settings.asked[1].rtol)
        return TimeLoop(flow, settings, origin)

    return launch(setup, settings, begin)


class TimeLoop(EnsembleRun):
    """It asks its monitors after every step. Whatever they call for is done between two segments."""

    _step_limit_cure = (
        "With inflation the flow is stiff: use 'ida'. With a noisy model, loosen rtol. "
        "Otherwise raise the method's max_steps."
    )

    def __init__(self, flow: Flow, settings: Settings, origin: Origin, forcing: Forcing | None = None) -> None:
        self._settings, self._stepper, self._forcing = settings, settings.stepper, forcing
        stepper, rtol, contacts = settings.stepper, settings.request.rtol, Contacts(flow)
        perturbed = forcing is not None
        cure = "Use inflation, such as inflation=0.1, or stop earlier."
        guard = Guard(
            flow,
            cure,
            rtol,
            contacts if stepper.follows_flow else None,
            stepper.controls_drift,
            perturbed,
            stepper.reports_drift,
        )
        super().__init__(flow, settings, origin, guard, contacts, discrete=not stepper.adaptive)
        self._max_steps, self._projects = stepper.method.max_steps, stepper.projects
        self._reserve = len(origin.point.x) * flow.runs_per_member
        self._schedule = stepper.schedule(flow, settings.request, perturbed)
        self._locator = Locator(self._crossings, Clock(flow.tau), rtol)
        self._stall, self._trials = Stall(flow, stepper, perturbed), UnusableTrials(flow)
        self._remedy: Remedy | None = None
        watches = flow.is_curved and flow.rows.closure.holds_members and not perturbed
        self._watch = SingularWatch(flow, origin.t, origin.point) if watches else None
        self._local_rtol, self._kinked = rtol, False

    def accept(self, step: Step) -> bool:
        """Take a step from the integrator, and tell whether it should go on."""
        final, (x, multipliers) = self._settings.t_final, step.state
        if not (step.t > self._last.t * (1 + EPS) or step.t == final):
            raise StepFailure("the step fell to the rounding error of time.")
        if step.kinked and not self._kinked:
            self._kinked = True
            if self._schedule.allow_for_kinks():
                return False
        if self._watch is not None and math.isfinite(largest(x)):
            self._watch.check(step, self._local_rtol if self._stepper.adaptive else ROUNDING)
        drift = self._guard.inspect(step.t, x, step.nearby)
        drift_share, seen = self._guard.drift_share, self._snapshot(step.t, x, step.nearby, multipliers, drift)
        crossing, settled = None, step.t == final
        if settled or self._crossings:
            settle = cache(lambda t: self._settle(t, *step.state_at(t)))
            crossing = self._locator.first(Stride(self._last, seen, partial(self._members, step), settle))
            settled |= crossing is not None
            seen = settle(step.t if crossing is None else crossing.t) if settled else seen
        for t in self._due(seen.t):
            self.record.add_output(self._settle(t, *step.state_at(t)))
        if self.record.path is not None:
            self.record.path.add(seen.t, step.clock, partial(self._coordinates, step))
        self._unsettled = None if settled else (x, multipliers, None)
        self._advance(seen, crossing, self._local_rtol if self._flow.model.has_evaluation_error else 0.0)
        if self._ending is not None:
            return False
        self._remedy = self._stall.check(seen.t, seen.x, self._local_rtol, self._kinked)
        return self._remedy is None and not self._schedule.needs_restart(step.t, step.nearby, drift_share)

    def reject(self, error: BadValue) -> None:
        """Note that the integrator tried an unusable state."""
        self._trials.add(self._last.t, error)

    def _loop(self) -> None:
        """Run the integrator, and again whenever its tolerance has to change."""
        flow, schedule = self._flow, self._schedule
        while self._ending is None:
            if self._remedy is not None:
                self._apply(self._remedy)
            flow.stats.restarts += self._unsettled is not None
            start = self._origin.point if self._unsettled is None else flow.at(self._last.t, self._last.x)
            self._local_rtol, atol = schedule.local(start)
            if (
                schedule.was_raised
                and (expected := self._settings.request.rtol * schedule.shortfall) > self._guard.rtol
            ):
                self._guard.rtol = expected
                self._stall.start_afresh()
            if self._stepper.adaptive:
                # The allowance rests on an error control that is known. Any other method gets the exact residual.
                if isinstance(flow.data, CallableData) and self._stepper.proven:
                    flow.data.allowance = partial(
                        _allowance, self._settings.request.rtol, self._local_rtol, flow.lasting_rate(start)
                    )
                self.record.note_tolerances(self._local_rtol, atol)
            times, tolerances = (self._last.t, self._settings.t_final), (self._local_rtol, atol)
            segment = Segment(flow, start, *times, *tolerances, self._forcing, self._kinked, schedule.max_order)
            self._stepper.march(segment, self)

    def _apply(self, remedy: Remedy) -> None:
        self._remedy = None
        self._schedule.raise_floor(*remedy)
        if remedy.error.share and isinstance(self._flow.data, CallableData):
            self._flow.data.allow_for(remedy.error)

    def _reason_to_stay(self) -> Ending | None:
        return super()._reason_to_stay() if self._forcing is None else None

    def _explain(self, reason: str) -> Exception:
        """A recent bad value is the cause, if there was one."""
        advice = " Check that the model and the constraints are smooth, and accurate well beyond the tolerance."
        return self._trials.recent() or super()._explain(reason + advice * self._stepper.adaptive)

    @property
    def _singularity(self) -> str | None:
        return None if self._watch is None else self._watch.found

    def _attempt(self, work: Callable[[], None]) -> Ending:
        """After a singular point, a failure is its doing, whatever form it takes."""
        status, message = super()._attempt(work)
        if status == "step_failed" and self._watch is not None:
            self._watch.look_ahead(self._local_rtol)
        if status in ("degenerate", "inaccurate", "step_failed", "step_limit") and self._singularity is not None:
            return "degenerate", f"{self._singularity} The run ended at t = {self._last.t:.6g}."
        return status, message

    def _cause(self) -> str:
        return super()._cause() + self._stall.cause(self._last.x)

    def _coordinates(self, step: Step, t: float) -> Array:
        return self._projected(t, step.state_at(t)[0])

    def _members(self, step: Step, t: float) -> Array:
        return self.record.members(self._coordinates(step, t))

    def _spread_caveats(self, members: Array, converged: bool) -> list[Caveat]:
        settings, frame = self._settings, self._flow.span.frame
        if not self._stepper.adaptive or settings.verify or self._last.t == 0:
            return []
        error = (
            settings.request.rtol * self._schedule.scale * (frame.spread + np.abs(members.mean(axis=0) - frame.origin))
        )
        if not converged:
            return lost_spread(self._flow.setup, members, error, True)
        asked = [output for output in self.record.outputs if 0 < output.t < self._last.t]
        kept = members if settings.keeps_end(self._last.t) else self.record.expanded(asked[-1]) if asked else None
        found = [] if kept is None else lost_spread(self._flow.setup, kept, error, True)
        return found or lost_spread(self._flow.setup, members, error, False)

    def _judge(self, last: Snapshot, status: str, judged: bool) -> tuple[dict[str, Any], list[Caveat]]:
        (found, caveats), saved = super()._judge(last, status, judged), self._origin.saved
        earlier = [] if saved is None else [caveat for caveat in notes_of(saved).caveats if caveat.code in LASTING]
        # A verified run measures its error, which says more than the schedule's estimate.
        own = [*([] if self._settings.verify else self._schedule.caveats()), *self._stepper.caveats(self._flow)]
        if self._singularity is not None and not any(caveat.code == Code.SINGULAR_POINT for caveat in earlier):
            own.append(Caveat(Code.SINGULAR_POINT, self._singularity))
        return found, [*caveats, *{caveat.code: caveat for caveat in earlier + own}.values()]

    def _solution(self, status: str, message: str, judged: bool) -> Solution:
        solution = super()._solution(status, message, judged)
        if not self._stepper.counts_factorizations:
            solution.stats.factorizations = None
        return solution


def _allowance(rtol: float, local_rtol: float, rate: float, t: float) -> Allowance:
    """A smooth error moves the path in proportion. A rough one is felt by the error control, the more the stiffer."""
    return Allowance(_SHARE * rtol, local_rtol / (_SHARE * (1 + rate * t)))
