"""Notice a run that crawls, and find out whether noise in a user's function is the cause."""

from __future__ import annotations

from .._basics.checks import Array
from .._flow.clock import Clock
from .._flow.flow import Flow
from .._problem.constraint_noise import imprecise_constraint
from .._problem.model_noise import TO_MINIMIZE, model_noise
from .._stepping.protocol import Stepper
from .guard import Failure

#: A smooth flow seldom takes this many evaluations in a unit of log time, or this many times that with inequalities.
_BUSY, _SWITCHING = 250, 4
#: Differences and a shrunken ensemble make noise of this share of the local tolerance felt.
_FELT = 1e-3


class Crawl:
    """Counts the work in each unit of log time: evaluations for an implicit method, and else steps."""

    def __init__(self, flow: Flow, stepper: Stepper) -> None:
        self._flow, self._clock, self._implicit = flow, Clock(flow.tau), stepper.can_stall
        # On a stiff flow an explicit method crawls in any case.
        self._watches = stepper.adaptive and not flow.problem.is_linear and (self._implicit or not flow.inflation)
        self._mark, self._patience, self._noise = (-float("inf"), 0), _BUSY, flow.data.noise

    def check(self, t: float, x: Array, local_rtol: float) -> None:
        """Raise Failure if the model's noise holds the run up."""
        flow, now = self._flow, self._clock.of(t)
        work = flow.stats.residuals if self._implicit else flow.stats.steps
        if now > self._mark[0] + 1:
            self._mark = now, work
        if not self._watches or work - self._mark[1] <= self._patience * (_SWITCHING if flow.has_switched else 1):
            return
        self._patience *= 2
        for members in (flow.span.frame.members(x), flow.start.members):
            if self._noise.share < _FELT * local_rtol:
                self._noise = model_noise(flow.model, members, thorough=True)
        if self._noise.share >= _FELT * local_rtol:
            raise Failure("step_limit", f"The run has slowed to a crawl at t = {t:.6g}.")

    def cause(self) -> str:
        """Return sentences on noise that may be behind a failure. The model is not run."""
        problem = self._flow.problem
        words = imprecise_constraint((problem.constraints, problem.inequalities), self._flow.start.members)
        return words + (f" The likely cause is that {self._noise}. {TO_MINIMIZE}" if self._noise.share else "")
