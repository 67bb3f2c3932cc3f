"""The filter's loop with localisation. Each update leaves the span, so each state gets coordinates of its own."""

from typing import Any

import numpy as np

from .._basics import Array, BadValue, Caveat, Code
from .._flow.flow import Flow, Point
from .._flow.setup import FlowSetup
from .._geometry.active import ActiveRows
from .._results.solution import Solution
from .._run.controls import Controls
from .._run.ensemble.run import Origin
from .._run.record import Snapshot
from .localization import kalman_moves, made_feasible, require_stable, with_replacements, working
from .run import FilterRun
from .update import Update, adaptive_dt, survivors_of


class LocalizedRun(FilterRun):
    """The multipliers that it reports are the flow's at each state, since a projection has none of its own."""

    def __init__(self, flow: Flow, controls: Controls, origin: Origin, taper: Any) -> None:
        self._taper = taper
        super().__init__(flow, controls, origin)

    def ask(self) -> None:
        if self._ending is not None:
            return
        flow, state, dt = self._flow, self.state, self._controls.method_options["dt"]
        model, point = flow.model, survivors_of(self._flow, state)
        size = adaptive_dt(point, state.t, model.problem.data.size, 0.5**state.halvings) if isinstance(dt, str) else dt
        u = flow.span.frame.members(point.x)
        outputs = point.fit.outputs_of(u)
        u = u + kalman_moves(u, outputs, model.problem.data, model.observation_noise, size, self._taper)
        if model.prior is not None:
            # The prior has no place, so it is not tapered. It needs no model run, so it can follow as an update.
            u = u + kalman_moves(u, u, model.prior[0], model.prior[1], size)
        works = working(state.sources, len(state.point.x))
        require_stable(self._reduced.start.members, u)
        u = made_feasible(model.problem, with_replacements(u, works, np.random.default_rng(state.taken)))
        self.asked = Update(state.t + size if isinstance(dt, str) else (state.taken + 1) * dt, u, np.zeros(0))

    def asked_members(self) -> Array:
        assert self.asked is not None
        return self.asked.x

    def _arrived(self, told: Array | None) -> tuple[Point, Array | None, np.ndarray | None]:
        assert self.asked is not None
        flow = flow_among(self._flow, self.asked.x, told)
        self._move_to(flow)
        return flow.first, None, flow.initial.sources

    def _judge(self, last: Snapshot, status: str, judged: bool) -> tuple[dict[str, Any], list[Caveat]]:
        found, caveats = super()._judge(last, status, judged)
        return found, [caveat for caveat in caveats if caveat.code != Code.MISSING_DIRECTIONS]


def flow_among(flow: Flow, members: Array, told: Array | None) -> Flow:
    """Return the flow in the span of other feasible members. Raises BadValue."""
    setup = FlowSetup(flow.problem, members, model=flow.model)
    if setup.collapsed:
        raise BadValue("the members have become identical")
    rows = ActiveRows(flow.problem.constraints, setup.span, setup.closure)
    return Flow(setup, rows, setup.data.evaluate(setup.span.x0, told), flow.tau)


def localized_origin(flow: Flow, saved: Solution | None, told: Array | None = None) -> Origin:
    """Return the start, or the last state of a `saved` run in its own coordinates."""
    if saved is None or not saved.t[-1]:
        return Origin(0.0, flow.first, flow.initial.sources, saved=saved)
    latest = flow_among(flow, saved.ensemble[-1], told)
    return Origin(float(saved.t[-1]), latest.first, latest.initial.sources, saved=saved, flow=latest)
