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
from .._setup.covariance import Inflation
from .._setup.derivative_checks import check_forward_jac
from .._setup.setup import Setup
from .._setup.start import checked_start
from .._space.box import fixed_unknowns
from .._space.span import Span
from .flow import Flow

#: The copies of a callable model's Jacobians that an evaluation with inflation holds.
_JACOBIAN_COPIES = 4.0


class FlowSetup(Setup):
    """The setup of `solve`, `iterate` and `EnsembleDAE`.

    Parameters
    ----------
    inflation, inflation_std, multipliers, executor, failed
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
        inflation: float = 0.0,
        inflation_std: Any = None,
        multipliers: Any = "member",
        executor: Executor | None = None,
        failed: Any = "stop",
        whole_space: bool = False,
        step_share: float = 1.0,
        model: Model | None = None,
    ) -> None:
        inflation, closure = checks.number(inflation, "inflation", allow_zero=True), closure_of(multipliers)
        if not closure.holds_members:
            require_equalities(problem, f"multipliers={closure.name!r}", "Leave multipliers out.")
        start = checked_start(problem, ensemble, closure.feasible_start)
        closure = closure if closure.given is None else closure_of(multipliers, start.axes[0])
        model, u = model or bind_model(problem, executor, failed), start.members
        if inflation_std is None:
            std, span = None, Span.of(u, start.given)
        elif inflation:
            std = checks.positive_vector(inflation_std, "inflation_std", u.shape[1], along=start.axes[1])
            span = Span.whole(u, std, fixed_unknowns(problem.bounds, len(std)))
        else:
            raise ValueError(
                "inflation_std gives the shape of the inflation; give its size too, such as inflation=0.1."
            )
        span = replace(span, frame=replace(span.frame, step_share=step_share))
        super().__init__(start, model, span.completed() if whole_space else span, closure)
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
            flow = Flow(self, rows, self.data.evaluate(x0, told), self.inflation)
        if rows.closure.frozen == self.closure.frozen:
            return flow
        return self.frozen_flow(rows.report(flow.first.multipliers(), flow.first.x), flow.first.x)

    def frozen_flow(self, multipliers: Array, x0: Array) -> Flow:
        """Return the flow that carries these multipliers unchanged."""
        rows = ActiveRows(self.problem.constraints, self.span, Frozen(multipliers))
        return Flow(self, rows, self.data.evaluate(x0), self.inflation)


def make_flow(problem: Problem, ensemble: Any, **options: Any) -> Flow:
    """Return the flow, for a caller that makes no run of it."""
    with np.errstate(all="ignore"):
        return FlowSetup(problem, ensemble, **options).flow()
