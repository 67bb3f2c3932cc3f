"""Notice a run that crawls, and find out whether noise in a user's function is the cause."""

from __future__ import annotations

import math
from contextlib import suppress

import numpy as np

from .._basics.checks import Array
from .._flow.clock import Clock
from .._flow.data import CallableData
from .._flow.flow import Flow
from .._problem.constraint_noise import imprecise_constraint
from .._problem.model_noise import TO_MINIMIZE, Noise, model_noise
from .._stepping.protocol import Stepper
from .guard import Failure

#: A smooth flow seldom takes this many evaluations in a unit of log time, or this many times that with inequalities.
_BUSY, _SWITCHING = 250, 4
#: Differences and a shrunken ensemble make noise of this share of the local tolerance felt.
_FELT = 1e-3
#: Differences that cost this many times their usual runs have been shortened in vain. The checks take the second.
_WASTEFUL, _CHECKS = 2.0, 40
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
        self._trusts, self._looks = True, stepper.adaptive and isinstance(flow.data, CallableData)

    def check(self, t: float, x: Array, local_rtol: float) -> None:
        """Fit the flow to noise that is found, or raise Failure if noise holds the run up in spite of that."""
        flow, now = self._flow, self._clock.of(t)
        work = flow.stats.residuals if self._implicit else flow.stats.steps
        if now > self._mark[0] + 1:
            self._mark = now, work
        busy = (work - self._mark[1]) / (_SWITCHING if flow.has_switched else 1) if self._watches else 0
        if self._looks and self._trusts and self._is_suspect(busy):
            self._trusts = False
            self._listen(x)
        hopeless = self._noise.share > _BEARABLE
        if busy <= self._patience / (_HOPELESS if hopeless and flow.data.runs_per_member > 1 else 1):
            return
        known = self._noise.share
        self._listen(x)
        if known >= _FELT * local_rtol or self._noise.share > _BEARABLE or self._constraint():
            raise Failure("step_limit", f"The run has slowed to a crawl at t = {t:.6g}.")
        if self._noise.share > known:
            self._mark = now, work
        else:
            self._patience *= 2

    def _is_suspect(self, busy: float) -> bool:
        flow, stats = self._flow, self._flow.stats
        usual = (stats.residuals + stats.restarts + 2) * len(flow.first.x) * flow.data.runs_per_member + _CHECKS
        if stats.steps == 1:
            outputs = flow.first.fit.outputs_of(flow.start.members)
            # A given Jacobian leaves no differences in which noise could show.
            if (outputs.astype(np.float32) == outputs).all() or (flow.inflation and flow.problem.forward_jac):
                return True
        dear = flow.data.runs_per_member > 1 and busy * _HOPELESS > self._patience * _WASTEFUL
        return dear or (bool(flow.inflation) and stats.forward_evaluations > _WASTEFUL * usual)

    def _listen(self, x: Array) -> None:
        data = self._flow.data
        for members in (self._flow.span.frame.members(x), self._flow.start.members):
            if isinstance(data, CallableData) and not self._noise.share:
                self._noise = model_noise(data.model, members)
                if 0 < self._noise.share <= _BEARABLE:
                    data.fit_to(self._noise)

    def cause(self, x: Array) -> str:
        """Return sentences on noise that may be behind a failure at x."""
        if self._looks and self._trusts:
            # The model may be what failed, or the budget spent.
            with suppress(Exception):
                self._listen(x)
        return self._constraint() + f" The likely cause is that {self._noise}. {TO_MINIMIZE}" * bool(self._noise.share)

    def _constraint(self) -> str:
        problem = self._flow.problem
        return imprecise_constraint((problem.constraints, problem.inequalities), self._flow.start.members)
