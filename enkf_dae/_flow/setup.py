"""Check the arguments that define a flow, and make it."""

from concurrent.futures import Executor
from dataclasses import replace
from typing import Any

import numpy as np

from .._basics import Array, checks, require_memory
from .._geometry.active import ActiveRows
from .._geometry.closure import Frozen, closure_of
from .._problem.model.forward import CallableModel, Model, bind_model
from .._problem.problem import Problem, require_equalities
from .._setup.covariance import Inflation, inflation_size
from .._setup.derivative_checks import check_forward_jac
from .._setup.start import checked_start
from .._space.box import fixed_unknowns
from .._space.span import Span
from .dynamics import space
from .dynamics.base import matched
from .dynamics.builtin import dynamics_of, papers_inflation
from .dynamics.own import OwnFlow, OwnPoint
from .dynamics.terms import Ensemble, Terms
from .flow import Flow, InflatedSetup
from .newton.own_term import check_changes

#: The copies of a callable model's Jacobians that an evaluation with inflation holds.
_JACOBIAN_COPIES = 4.0
#: A checkpoint knows a flow by its values at this many times, from the start to the latest.
_WITNESSES = 3


class FlowSetup(InflatedSetup):
    """The setup of `solve`, `iterate` and `EnsembleDAE`.

    Parameters
    ----------
    dynamics, inflation, inflation_std, multipliers, executor, failed
        As in `solve` and `iterate`.
    whole_space : bool
        Carry coordinates outside the span too, for perturbations that leave it.
    step_share : float
        A factor on the steps of differences, so that two runs do not share their errors.
    model : Model, optional
        In the place of the problem's own.
    """

    def __init__(
        self,
        problem: Problem,
        ensemble: Any,
        *,
        dynamics: Any = None,
        inflation: Any = 0.0,
        inflation_std: Any = None,
        multipliers: Any = "member",
        executor: Executor | None = None,
        failed: Any = "stop",
        whole_space: bool = False,
        step_share: float = 1.0,
        model: Model | None = None,
    ) -> None:
        dynamics, closure = dynamics_of(dynamics, inflation, inflation_std), closure_of(multipliers)
        if not closure.holds_members:
            require_equalities(problem, f"multipliers={closure.name!r}", "Leave multipliers out.")
        start = checked_start(problem, ensemble, closure.feasible_start)
        closure = closure if closure.given is None else closure_of(multipliers, start.axes[0])
        model, u = model or bind_model(problem, executor, failed), start.members
        self.dynamics = dynamics = matched(dynamics, start.axes[1], u.shape[1])
        self.terms, papers = Terms(dynamics, start), papers_inflation(dynamics)
        self.is_papers, (inflation, std) = papers is not None, papers or (0.0, None)
        self._kind = Flow if papers else OwnFlow
        if std is not None:
            span = Span.whole(u, std, fixed_unknowns(problem.bounds, len(std)), "Leave inflation_std out.")
        elif papers or checks.flag(dynamics.keeps_span, "keeps_span"):
            span = Span.of(u, start.given)
        else:
            span = space.whole_space(self.terms, start, model)
        if whole_space and span.is_whole and span.frame.rank < u.shape[1]:
            raise ValueError(
                "The change leaves a linear constraint across which the flow's metric has no spread, so no multiplier "
                "can follow it. Keep it parallel to the constraint. For sensitivity, keeps_span = True will also do."
            )
        span = replace(span, frame=replace(span.frame, step_share=step_share))
        super().__init__(start, model, span.completed() if whole_space and not span.is_whole else span, closure)
        self.inflation = Inflation(inflation, self.span, std)
        if inflation and isinstance(model, CallableModel):
            floats = _JACOBIAN_COPIES * problem.data.size * self.span.x0.size
            require_memory(floats, "Inflation's Jacobians", "Use fewer members.")

    def flow(self, told: Array | None = None) -> Flow:
        """Check the user's functions, and evaluate them at the start. `told` are an external model's outputs there."""
        with self.starting():
            if not self.model.forgives:
                check_forward_jac(self.model, self.start.members, self.span.frame.spread)
            rows, x0 = self.first_state()
            flow = self._kind(self, rows, self.data.evaluate(x0, told))
            if isinstance(flow.first, OwnPoint):
                check_changes(flow.first)
        if rows.closure.frozen == self.closure.frozen:
            return flow
        return self.frozen_flow(rows.report(flow.first.multipliers(), flow.first.x), flow.first.x)

    def frozen_flow(self, multipliers: Array, x0: Array) -> Flow:
        """Return the flow that carries these multipliers unchanged."""
        rows = ActiveRows(self.problem.constraints, self.span, Frozen(multipliers))
        return self._kind(self, rows, self.data.evaluate(x0))

    @property
    def flow_name(self) -> str | None:
        """That of the flow, unless it is the paper's with a constant inflation."""
        return None if self.is_papers and self.inflation.schedule is None else self.terms.name

    def flow_witness(self, t: float) -> list[Array]:
        """The model has witnesses of its own, so made-up values stand in for it, and it is not run."""
        times, u, spread = np.linspace(0.0, t, _WITNESSES).tolist(), self.start.members, self.span.frame.spread
        if self.is_papers:
            schedule = self.inflation.schedule
            return [] if schedule is None else [np.array([inflation_size(schedule, time) for time in times])]
        uneven, scatter = np.sin(np.arange(u.size)).reshape(u.shape), self.model.observation_noise.std
        made_up = {
            "members": lambda: u,
            "outputs": lambda: self.problem.data + np.outer(np.cos(np.arange(len(u))), scatter),
            "gradients": lambda: uneven / spread,
            "kalman_drive": lambda: uneven[::-1] * spread,
        }
        found: list[Array] = []
        for time in times:
            state = Ensemble(self.model, self.start, self.span.frame, time, made_up).state
            metric = self.terms.metric(state)
            found += [
                self.terms.drive(state) / spread,
                (state.deviations if metric is None else metric / spread[:, None]) / spread,
            ]
        return found


def make_flow(problem: Problem, ensemble: Any, **options: Any) -> Flow:
    """Return the flow, for a caller that makes no run of it."""
    with np.errstate(all="ignore"):
        return FlowSetup(problem, ensemble, **options).flow()
