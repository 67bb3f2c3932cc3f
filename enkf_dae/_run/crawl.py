"""Notice a run that crawls, and find out whether noise in a user's function is the cause."""

from __future__ import annotations

import math

import numpy as np

from .._basics.checks import Array
from .._flow.clock import Clock
from .._flow.data import CallableData, CallableFit
from .._flow.flow import Flow
from .._problem.constraint_noise import imprecise_constraint
from .._problem.model_noise import TO_MINIMIZE, Noise, model_noise
from .._stepping.protocol import Stepper
from .guard import Failure

#: A smooth flow seldom takes this many evaluations in a unit of log time, or this many times that with inequalities.
_BUSY, _SWITCHING = 250, 4
#: Differences and a shrunken ensemble make noise of this share of the local tolerance felt.
_FELT = 1e-3
#: Differences that cost this many times their usual runs have been shortened in vain.
_WASTEFUL = 2.0
#: A run can adapt to noise up to this share of the outputs.
_BEARABLE = 3e-5
#: Beyond that, differences are costly and useless, and patience is divided by this.
_HOPELESS = 10


class Crawl:
    """Counts the work in each unit of log time: evaluations for an implicit method, and else steps.

    Looking for noise costs model runs, so it waits for a sign.
    """

    def __init__(self, flow: Flow, stepper: Stepper) -> None:
        self._flow, self._clock, self._implicit = flow, Clock(flow.tau), stepper.can_stall
        # On a stiff flow an explicit method crawls in any case.
        self._watches = stepper.adaptive and (self._implicit or not flow.inflation)
        self._mark, self._patience, self._noise = (-math.inf, 0), _BUSY, Noise()
        self._first_look, self._runs = stepper.adaptive, flow.stats.forward_evaluations

    def check(self, t: float, x: Array, local_rtol: float) -> None:
        """Fit the flow to noise that is found, or raise Failure if noise holds the run up in spite of that."""
        flow, now = self._flow, self._clock.of(t)
        work = flow.stats.residuals if self._implicit else flow.stats.steps
        if now > self._mark[0] + 1:
            self._mark = now, work
        if self._first_look and self._is_suspect():
            self._listen(flow.start.members)
        self._first_look = False
        patience = self._patience * (_SWITCHING if flow.has_switched else 1)
        if self._noise.share > _BEARABLE and self._flow.data.runs_per_member > 1:
            patience //= _HOPELESS
        if not self._watches or work - self._mark[1] <= patience:
            return
        known = self._noise.share
        for members in (flow.span.frame.members(x), flow.start.members):
            self._listen(members)
        if known >= _FELT * local_rtol or self._noise.share > _BEARABLE or self._constraint():
            raise Failure("step_limit", f"The run has slowed to a crawl at t = {t:.6g}.")
        if self._noise.share > known:
            self._mark = now, work
        else:
            self._patience *= 2

    def _is_suspect(self) -> bool:
        flow, fit = self._flow, self._flow.first.fit
        if not isinstance(fit, CallableFit):
            return False
        usual = (flow.stats.residuals + 2) * len(fit.outputs) * flow.data.runs_per_member
        wasteful = flow.data.runs_per_member > 1 and flow.stats.forward_evaluations - self._runs > _WASTEFUL * usual
        return wasteful or bool((fit.outputs.astype(np.float32) == fit.outputs).all())

    def _listen(self, members: Array) -> None:
        data = self._flow.data
        if isinstance(data, CallableData) and not self._noise.share:
            self._noise = model_noise(data.model, members)
            if 0 < self._noise.share <= _BEARABLE:
                data.fit_to(self._noise)

    def cause(self) -> str:
        """Return sentences on noise that may be behind a failure. The model is not run."""
        return self._constraint() + f" The likely cause is that {self._noise}. {TO_MINIMIZE}" * bool(self._noise.share)

    def _constraint(self) -> str:
        problem = self._flow.problem
        return imprecise_constraint((problem.constraints, problem.inequalities), self._flow.start.members)
