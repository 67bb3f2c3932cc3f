"""The filter's loop: ask for the next members, and tell their outputs."""

from typing import Any

import numpy as np

from .._basics import Array, BadValue, Caveat, checks
from .._flow.flow import Flow, Point
from .._flow.inequalities import Contacts
from .._problem.problem import checked_members
from .._results.solution import notes_of
from .._run.controls import Controls, require_output_memory
from .._run.ensemble.guard import Guard
from .._run.ensemble.run import EnsembleRun, Origin
from .._run.identity import digest_of
from .._run.record import Snapshot
from .._run.run import RESAMPLE, Ending
from .._run.stopping import Discrepancy
from .._setup.fit import weighted_misfit
from ..integrators._base import StepFailure
from .update import ADAPTIVE, FilterState, Update, checked_dt, update

#: An adaptive update that changes the misfit by less than this share is idle.
_IDLE_SHARE = 3e-3
#: The run ends after this many in a row, since one may only have been unlucky.
_IDLE_UPDATES = 2
#: An update that has been halved this often hardly moves, so the members stand at the edge of where the model works.
_MOST_HALVINGS = 6


class FilterRun(EnsembleRun):
    """Updates define the filter, so they are not interpolated, and only an adaptive one is ever shortened.

    Attributes
    ----------
    state : FilterState
    asked : Update or None
        The members whose outputs are awaited.
    """

    _bad_value_cure = RESAMPLE

    def __init__(self, flow: Flow, controls: Controls, origin: Origin) -> None:
        guard = Guard(flow, "Stop earlier, or use minimize.")
        super().__init__(flow, controls, origin, guard, Contacts(flow), discrete=True)
        flow.rows.deadline = flow.model.deadline
        memory = {} if origin.saved is None else notes_of(origin.saved).memory
        # In a saved state, the members that failed have been replaced already.
        sources = np.array(memory["sources"]) if origin.sources is None and memory.get("sources") else origin.sources
        self.state, self._idle = FilterState(origin.t, self._taken, origin.point, sources), memory.get("idle", 0)
        self.state = self.state._replace(halvings=memory.get("halvings", 0))
        self.asked: Update | None = None

    def ask(self) -> None:
        """Make the next update, unless the run has ended."""
        if self._ending is None:
            self.asked = update(self._flow, self.state, self._controls.method_options["dt"])
            if self.asked is None:
                raise StepFailure("no feasible minimum was found for a member's update. Use a small, fixed dt.")

    def tell(self, told: Array | None = None) -> None:
        """Move on to the members that were asked for. Unless their outputs are `told`, the model is run."""
        assert self.asked is not None
        before, t = self.state, self.asked.t
        try:
            point, multipliers, sources = self._arrived(told)
        except BadValue:
            if self._controls.method_options["dt"] != ADAPTIVE or before.halvings >= _MOST_HALVINGS:
                raise
            self.state, self.asked = before._replace(halvings=before.halvings + 1), None
            return
        x = point.x
        self._flow.stats.residuals += 1
        seen = self._snapshot(t, x, point, multipliers, self._guard.inspect(t, x, point))
        crossing = self._crossings.after(seen, lambda: self.record.members(self._projected(t, x)))
        for kept in self._due(t):
            self.record.add_output(self._settle(kept, x, multipliers, point))
        if self._controls.method_options["dt"] == ADAPTIVE:
            old, new = weighted_misfit(before.point.fit), weighted_misfit(point.fit)
            self._idle = self._idle + 1 if abs(new - old) <= _IDLE_SHARE * old else 0
        self.state, self.asked = FilterState(t, before.taken + 1, point, sources), None
        self._unsettled = x, multipliers, point
        self._advance(seen, crossing)

    def asked_members(self) -> Array:
        assert self.asked is not None
        return self.record.members(self.asked.x)

    def _arrived(self, told: Array | None) -> tuple[Point, Array | None, np.ndarray | None]:
        """Return the flow at the members that were asked for, their multipliers, and `sources`. Raises BadValue."""
        assert self.asked is not None
        t, x, multipliers = self.asked
        x, outputs, sources = self._flow.data.evaluate(x, told)
        return self._flow.at(t, x, outputs), multipliers if sources is None else multipliers[sources], sources

    def _loop(self) -> None:
        while self._ending is None:
            self.ask()
            self.tell()

    def _own_ending(self) -> Ending | None:
        if (ending := super()._own_ending()) is not None:
            return ending
        if self._idle >= _IDLE_UPDATES:
            return "steady", "The misfit has stopped falling"
        return ("finished", "Made all the updates") if self._taken >= self._max_steps else None

    def _judge(self, last: Snapshot, status: str, judged: bool) -> tuple[dict[str, Any], list[Caveat]]:
        (found, caveats), sources = super()._judge(last, status, judged), self.state.sources
        found["_notes"].memory.update(sources=None if sources is None else sources.tolist(), idle=self._idle)
        found["_notes"].memory["halvings"] = self.state.halvings if status in ("running", "budget") else 0
        return found, caveats


def filter_plan(
    problem: Any, ensemble: Any, steps: Any, dt: Any, keep_every: Any, stop: Any, taper: Any = None
) -> dict[str, Any]:
    """Return the options of `Controls.checked` that the arguments of `iterate` stand for."""
    count, stride = checks.integer(steps, "steps"), checks.integer(keep_every, "keep_every")
    size = checked_dt(dt)
    shape = checked_members(problem, ensemble, "ensemble").shape
    require_output_memory(count // stride + 1, shape, "Raise keep_every.")
    plan: dict[str, Any] = {"name": "filter", "method_options": {"max_steps": count, "dt": size}}
    if taper is not None:
        plan["method_options"]["localization"] = digest_of(taper)
    if not isinstance(size, str):
        end = checks.number(count * size, "steps times dt")
        return plan | {"t_final": end, "t_eval": np.arange(0, count + 1, stride) * size, "stop": stop}
    rules = [] if stop is None else list(stop) if isinstance(stop, list | tuple) else [stop]
    rules += [] if any(isinstance(rule, Discrepancy) for rule in rules) else [Discrepancy()]
    return plan | {"t_final": np.inf, "keep_every": stride, "stop": rules}
