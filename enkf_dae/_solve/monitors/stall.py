"""Notice a run that stalls, and find out whether a looser tolerance would free it."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ..._basics import Array, Failure
from ..._constraints.precision import imprecise_constraint
from ..._flow.clock import Clock, Pace
from ..._flow.flow import Flow
from ..._problem.model.precision import TO_MINIMIZE, ErrorEstimate, evaluation_error_of
from ..._setup.fit import CallableData
from ..stepping.protocol import Stepper

#: A smooth flow seldom takes this many evaluations in a unit of log time, so more are a reason to look at the model.
_BUSY = 250
#: Inequalities that switch multiply the work by about this.
_SWITCHING = 4
#: Differences and a shrunken ensemble make an evaluation error of this share of the local tolerance felt.
_FELT = 1e-3
#: Differences that cost this many times their usual runs have been shortened in vain.
_WASTEFUL = 2.0
#: A run can adapt to an evaluation error up to this share of the outputs.
_BEARABLE = 3e-5
#: Beyond that, differences are costly and useless, and patience is divided by this.
_HOPELESS = 10
#: The local tolerance stays at this multiple of the evaluation error, so that the error control does not see that.
_ABOVE_ERROR = 300.0
#: Below this local tolerance, rounding or differences may hold an implicit method up. Above it, the model is at fault.
_ROUNDING_CEILING = 1e-10
#: This many steps in a unit of log time are taken as a sign of that.
_HELD_UP = 1500
#: The tolerance is then raised by this factor, which makes a few such trials reach the ceiling.
_RAISE = 30.0
#: An implicit method is given up when one unit of log time has taken this share of its step limit.
_PATIENCE = 0.04
#: A low limit is no reason to give up sooner than after this many steps.
_LEAST_PATIENCE = 1e3


class Remedy(NamedTuple):
    """The least local tolerance from now on, and the model's evaluation error if that is the reason."""

    floor: float
    error: ErrorEstimate = ErrorEstimate()


class Stall:
    """Counts the work in each unit of log time. Measuring an evaluation error costs runs, so it waits for a sign."""

    def __init__(self, flow: Flow, stepper: Stepper, perturbed: bool) -> None:
        self._flow, self._clock, self._implicit = flow, Clock(flow.tau), stepper.can_stall
        # On a stiff flow an explicit method is slow in any case.
        self._watches = stepper.adaptive and (self._implicit or not flow.may_be_stiff)
        # So is any method under a fast perturbation.
        paced = self._implicit and not perturbed
        self._most_steps = max(_PATIENCE * stepper.method.max_steps, _LEAST_PATIENCE) if paced else np.inf
        self._may_loosen, self._busy, self._error = paced and stepper.controls_drift, _BUSY, ErrorEstimate()
        self._is_callable = isinstance(flow.data, CallableData)
        self._unmeasured = stepper.adaptive and self._is_callable
        self.start_afresh()

    def start_afresh(self) -> None:
        """Forget the work so far, since the tolerance has been raised."""
        self._steps, self._work = Pace(), Pace()

    def check(self, t: float, x: Array, local_rtol: float, kinked: bool) -> Remedy | None:
        """Return what would speed the run up, or raise Failure if it has stalled and nothing would."""
        now, stats, known = self._clock.of(t), self._flow.stats, self._error.share
        steps = self._steps.since_unit(now, stats.steps)
        if steps > self._most_steps:
            raise Failure(
                "step_limit",
                f"The run has stalled at t = {t:.6g}: {self._most_steps:,.0f} steps did not triple t. The model is "
                "noisy or rough at this tolerance, or the data leave a direction free and rounding drives it. "
                "Loosen rtol, give forward_jac or a prior, stop earlier, or raise the method's max_steps.",
            )
        if self._watches or self._unmeasured:
            work = self._work.since_unit(now, stats.residuals if self._implicit else stats.steps) * self._watches
            self._examine(t, x, work / (_SWITCHING if kinked else 1), local_rtol)
        if known < self._error.share <= _BEARABLE:
            return Remedy(_ABOVE_ERROR * self._error.share, self._error)
        if self._may_loosen and steps > _HELD_UP and local_rtol < _ROUNDING_CEILING:
            self._steps = Pace()
            return Remedy(_RAISE * local_rtol)
        return None

    def cause(self, x: Array) -> str:
        """Return a sentence on an evaluation error that may be behind a failure at x."""
        if self._unmeasured:
            # The model may be what failed, or the budget spent.
            with suppress(Exception):
                self._measure(x)
        return f" The likely cause is that {self._error}. {TO_MINIMIZE}" * bool(self._error.share)

    def _examine(self, t: float, x: Array, work: float, local_rtol: float) -> None:
        """Look at the user's functions if the work is unusual, and raise Failure if their errors are the cause."""
        flow, known = self._flow, self._error.share
        if self._unmeasured and self._is_suspect(work):
            self._unmeasured = False
            self._measure(x)
        if work <= self._busy / (_HOPELESS if self._error.share > _BEARABLE and flow.runs_per_member > 1 else 1):
            return
        self._measure(x)
        groups = flow.problem.constraints, flow.problem.inequalities
        if (
            known >= _FELT * local_rtol
            or self._error.share > _BEARABLE
            or imprecise_constraint(groups, flow.start.members)
        ):
            raise Failure("step_limit", f"The run has slowed to a crawl at t = {t:.6g}.")
        if self._error.share > known:
            self._work = Pace()
        else:
            self._busy *= 2

    def _is_suspect(self, work: float) -> bool:
        flow, stats = self._flow, self._flow.stats
        usual = (stats.residuals + stats.restarts + 2) * len(flow.first.x) * flow.runs_per_member
        if stats.steps == 1:
            outputs = flow.first.fit.outputs_of(flow.start.members)
            # A given Jacobian leaves no differences in which an error could show.
            if (outputs.astype(np.float32) == outputs).all() or (flow.may_be_stiff and flow.problem.forward_jac):
                return True
        dear = flow.runs_per_member > 1 and work * _HOPELESS > self._busy * _WASTEFUL
        return dear or (flow.may_be_stiff and stats.forward_evaluations > _WASTEFUL * usual)

    def _measure(self, x: Array) -> None:
        for members in (self._flow.span.frame.members(x), self._flow.start.members):
            if self._is_callable and not self._error.share:
                self._error = evaluation_error_of(self._flow.model, members)
