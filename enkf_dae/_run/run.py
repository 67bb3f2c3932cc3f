"""The part of a run that is the same for every verb: when it stops, and what it leaves behind."""

import reprlib
import time
from abc import ABC, abstractmethod
from bisect import bisect_right
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from .._basics import (
    Array,
    BadFlow,
    BadValue,
    Caveat,
    Code,
    Failure,
    OutOfBudget,
    OutOfTime,
    TooManyFailures,
    release_frames,
)
from .._constraints.precision import imprecise_constraint
from .._flow.clock import PLAIN_TIME
from .._problem.problem import data_caveats
from .._results.solution import SUCCESSES, Solution, inequality_multipliers_of, with_caveats
from .._setup.fit import Fit
from .._setup.setup import ReducedProblem
from .controls import Controls
from .crossing import Crossing, Crossings, Level
from .findings import failure_caveats, misfit_caveats
from .identity import Identity
from .progress import progress_bar
from .record import Record, Snapshot
from .steady_state import SteadyStateMonitor
from .stopping import StepInfo

#: A status, and the reason for it.
Ending = tuple[str, str]
_RUNNING = "running", "The run has not ended yet."
#: The cure for a member on which the model fails, where a verb can do without it.
RESAMPLE = ' Or give failed="resample".'


class Run(ABC):
    """A verb calls `_begin` with its first state. Its `_loop` then hands each further one to `_advance`.

    `_last` only ever holds a state that can be trusted, and it moves on only after everything before it is
    recorded. So a run can be closed at any moment, by a failure or by Ctrl-C.
    """

    #: What else to do about a bad value, and about a `max_steps` that has run out.
    _bad_value_cure = _step_limit_cure = ""
    #: The model runs that a budget must leave, for closing the run.
    _reserve = 0

    def __init__(self, reduced: ReducedProblem, controls: Controls, first: Fit, saved: Solution | None) -> None:
        self._reduced, self._controls, self._rules, self._first = reduced, controls, controls.rules, first
        self.record = Record(reduced, controls.describe(reduced.setup), controls.started, controls.earlier)
        self._identity = None if controls.checkpoint is None else Identity(reduced.setup, self._rules.events)
        self._crossings = Crossings(self._rules, reduced.problem.data.size)
        self._times: list[float] = controls.t_eval.tolist()
        self._ending: Ending | None = None
        self._alerts: list[Caveat] = []
        self._advance_bar: Callable[[float, float], None] = lambda t, misfit: None
        self._max_steps, tol = controls.method_options["max_steps"], self._rules.steady
        self._steady = None if tol is None else SteadyStateMonitor(tol, reduced.span.frame, *self._time_scales())
        if saved is not None:
            self.record.resume(saved, controls.reusable_outputs(saved))

    def execute(self, work: Callable[[], None] | None = None) -> Solution:
        """Run the loop, or other `work`. A user's exception passes through, with the run as `.solution`."""
        try:
            with progress_bar(self._controls.progress, self._share_done()) as self._advance_bar:
                status, message = self._attempt(work or self._loop)
        except (Exception, KeyboardInterrupt) as error:
            status = "interrupted" if isinstance(error, KeyboardInterrupt) else "exception"
            solution = self._close(status, f"Stopped after t = {self._last.t:.6g} by {error!r}.")
            error.add_note(f"The run had reached t = {self._last.t:.6g}, and is kept as this exception's .solution.")
            with suppress(AttributeError):
                setattr(error, "solution", solution)  # noqa: B010
            release_frames(error)
            raise
        return self._close(status, message)

    @abstractmethod
    def _loop(self) -> None:
        """Take steps for as long as `_ending` is None."""

    @abstractmethod
    def _own_ending(self) -> Ending | None:
        """Tell whether the method has come to its end at the last state."""

    @abstractmethod
    def _judge(self, last: Snapshot, status: str, judged: bool) -> tuple[dict[str, Any], list[Caveat]]:
        """Return the solution's own fields, and its caveats. Unless `judged`, the model must not be run."""

    def _time_scales(self) -> tuple[float, float]:
        """Return the fastest and the slowest, which a steady state must outlast."""
        return 0.0, 0.0

    def _share_done(self) -> Callable[[float], float] | None:
        """Return the share of the work up to each time, if that can be foreseen."""
        return None

    def _settle_last(self) -> None:  # noqa: B027
        """Make the last state fit to return. That may run the model."""

    def _so_far(self) -> Snapshot:
        """Return the last state, without running the model."""
        return self._last

    def _cause(self) -> str:
        """Return sentences on what may be behind a failure."""
        problem = self._reduced.problem
        return imprecise_constraint((problem.constraints, problem.inequalities), self._reduced.start.members)

    @property
    def _taken(self) -> int:
        """The steps of all parts of the run."""
        return len(self.record.rows) - 1

    def _begin(self, origin: Snapshot, stepped: Solution | None = None) -> None:
        """The multipliers of a discrete method belong to its last step, so they come from the run that `stepped`."""
        record, t = self.record, origin.t
        if stepped is not None:
            nu = partial(inequality_multipliers_of, stepped, -1)
            origin = replace(origin, multipliers=stepped.multipliers[-1], nu=nu, row=record.rows[-1])
        self._last = origin
        if not record.rows:
            record.rows.append(origin.row)
        if t in self._times and not any(output.t == t for output in record.outputs):
            record.add_output(origin)
        self._crossings.start(t, partial(record.members, origin.x), self._reduced.start.given)

    def _due(self, end: float) -> list[float]:
        """Return the output times in a step to `end`. The one at the final time is added when the run is closed."""
        controls, times = self._controls, self._times
        if controls.keep_every is not None and controls.keeps(self._taken + 1):
            times = [end]
        else:
            times = times[bisect_right(times, self._last.row.t) : bisect_right(times, end)]
        return times and [t for t in times if t != controls.t_final]

    def _advance(self, seen: Snapshot, crossing: Crossing | None, jitter: float = 0.0) -> None:
        """Move on to the end of a step. Members that move by less than `jitter` are at a steady state."""
        self.record.rows.append(seen.row)
        self._reduced.stats.steps += 1
        self._last = seen
        self._advance_bar(seen.t, seen.row.misfit)
        self._ending = self._reason_to_stop(seen, crossing, jitter)
        self._write_checkpoint()

    def _attempt(self, work: Callable[[], None]) -> Ending:
        """Return the status and the message."""
        try:
            if not self._reduced.stats.steps:
                self._ending = self._reason_not_to_start()
                self._write_checkpoint()
            try:
                with self._reduced.model.within_budget(self._rules.evaluations, self._reserve):
                    work()
            except OutOfBudget as spent:
                self._ending = self._ending or self._out_of_budget(spent)
            with suppress(OutOfBudget):
                self._settle_last()
        except Failure as error:
            status, reason = error.args
            return status, reason + self._cause()
        except TooManyFailures as error:
            return "too_many_failures", f"After t = {self._last.t:.6g} {error}. Mend the model, or give bounds."
        except BadFlow as error:
            return "bad_value", f"Just after t = {self._last.t:.6g}, {error}."
        except BadValue as error:
            return "bad_value", (
                f"Just after t = {self._last.t:.6g}, {str(error) or 'the state is not finite'}, and the run cannot "
                "step past that. Give bounds, or change variables, so that members cannot leave the model's domain."
                + self._bad_value_cure
            )
        return _RUNNING if self._ending is None else self._described(*self._ending)

    def _out_of_budget(self, spent: OutOfBudget) -> Ending:
        if not self._reduced.stats.steps:
            text = "The budget is too small for the start and one step, so a repeat cannot advance either."
            self._alerts.append(Caveat(Code.BUDGET_TOO_SMALL, text))
        if isinstance(spent, OutOfTime):
            return "budget", "The budget of wall time is spent, and the workers have not answered"
        if time.perf_counter() > self._reduced.model.deadline:
            return "budget", "The budget of wall time is spent"
        return "budget", "The budget of forward evaluations is spent"

    def _reason_not_to_start(self) -> Ending | None:
        if self._crossings.is_at_level(self._last):
            return "discrepancy", "The misfit is at the discrepancy level"
        if (ending := self._reason_to_stay()) is None:
            return self._own_ending()
        for t in np.union1d(self._times, self._controls.t_final).tolist():
            if 0 < t < np.inf:
                self._last = replace(self._last, row=self._last.row._replace(t=t))
                self.record.add_output(self._last)
        if self.record.path is not None:
            self.record.path.add(self._last.t, PLAIN_TIME, lambda t: self._last.x)
        return ending

    def _reason_to_stay(self) -> Ending | None:
        """Tell whether the members stand still for all time."""
        if not self._reduced.is_immobile or "localization" in self._controls.method_options:
            return None
        return "immobile", (
            f"Nothing can move: the ensemble spans {self._reduced.span.frame.rank} direction(s), and "
            f"{self._reduced.rows.count} independent nonlinear constraint(s) use them all. Add members."
        )

    def _reason_to_stop(self, seen: Snapshot, crossing: Crossing | None, jitter: float) -> Ending | None:
        asked = self._controls.callback is not None and self._controls.callback(self._info(seen))
        if crossing is not None:
            return crossing.status, crossing.reason
        if self._steady is not None and self._steady(seen.t, self._coordinates_of(seen), jitter):
            return "steady", "The ensemble came to rest"
        if (own := self._own_ending()) is not None:
            return own
        if asked:
            if not isinstance(asked, bool | np.bool_):
                text = (
                    f"The callback returned {reprlib.repr(asked)}, which is not a bool, but counts as true and stops "
                    "the run. To go on, return None or False."
                )
                self._alerts.append(Caveat(Code.CALLBACK_VALUE, text))
            return "callback", "The callback stopped the run"
        if time.perf_counter() - self.record.started >= self._rules.seconds:
            return "budget", "The budget of wall time is spent"
        if self._reduced.stats.steps >= self._max_steps:
            raise Failure(
                "step_limit", f"{self._max_steps:,} steps reached only t = {seen.t:.6g}. {self._step_limit_cure}"
            )
        return None

    def _coordinates_of(self, seen: Snapshot) -> Array:
        span = self._reduced.span
        return seen.x if seen.frame is span.frame else span.coordinates(seen.frame.members(seen.x))

    def _described(self, status: str, reason: str) -> Ending:
        if status == "immobile":
            return status, reason
        message = f"{reason} (t = {self._last.t:.6g})."
        for level in self._crossings.levels if status != "discrepancy" else ():
            message += f" {level.shortfall(self._last)}"
            message += self._why_unreached(level) if status in ("finished", "steady") else ""
        return status, message + " The ensemble had not come to rest." * (
            status == "finished" and self._steady is not None
        )

    def _why_unreached(self, level: Level) -> str:
        return ""

    def _info(self, seen: Snapshot) -> StepInfo:
        row, stats = seen.row, self.record.stats()
        return StepInfo(
            t=row.t,
            misfit=row.misfit,
            spread=row.spread,
            drift=row.drift,
            steps=stats.steps,
            forward_evaluations=stats.forward_evaluations,
            _members=partial(self.record.members, seen.x, seen.frame),
        )

    def _write_checkpoint(self) -> None:
        if self._controls.checkpoint is not None and self._ending is None:
            self._controls.checkpoint.write_if_due(partial(self._solution, *_RUNNING, judged=False))

    def _close(self, status: str, message: str) -> Solution:
        solution = self._solution(status, message, judged=status in (*SUCCESSES, "running"))
        if self._controls.checkpoint is not None:
            self._controls.checkpoint.write(solution)
        return solution

    def _solution(self, status: str, message: str, judged: bool) -> Solution:
        last = self._so_far()
        found, caveats = self._judge(last, status, judged)
        failures, members = failure_caveats(self._reduced.model, self.record.stats()), self.record.reported(last)
        fit = last.fit, members, found.get("_posterior"), found.pop("leverages", None)
        if self._identity is not None:
            found["_identity"] = self._identity.recorded(self._first, last, members)
        about_data = [*data_caveats(self._reduced.problem), *misfit_caveats(*fit)] if judged else []
        solution = self.record.solution(last, status, message, warnings=[message] * (status == "immobile"), **found)
        return with_caveats(solution, [*self._alerts, *caveats, *failures, *about_data])
