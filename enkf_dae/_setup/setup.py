"""Check a problem and an ensemble, and make their flow."""

from __future__ import annotations

from concurrent.futures import Executor
from dataclasses import replace
from typing import Any

import numpy as np

from .._basics import checks
from .._basics.checks import Array
from .._basics.errors import BadValue
from .._basics.memory import require_memory
from .._flow.covariance import Inflation
from .._flow.data import CallableData, Data
from .._flow.flow import Flow
from .._problem.active import ActiveRows
from .._problem.closure import Frozen, closure_of
from .._problem.derivative_checks import check_constraint_derivatives, check_forward_jac
from .._problem.model import CallableModel, Model, bind_model
from .._problem.problem import Problem, has_inequalities, require_equalities
from .._problem.region import Region
from .._problem.start import allowed_move, checked_start
from .._space.box import fixed_unknowns
from .._space.span import Span
from .basis import diagonalize, prior_rows, search_space

#: The ensemble-sized arrays that IDA, its Krylov space and the flow hold at once.
_WORK_ARRAYS = 60.0
#: The copies of a callable model's outputs, and of its Jacobians, that an evaluation holds.
_OUTPUT_COPIES, _JACOBIAN_COPIES = 8.0, 4.0


class Setup:
    """A problem and an initial ensemble, checked and reduced to the ensemble's span.

    Making one never runs a callable model, so a bad option or a finished checkpoint costs no run.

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
    search : bool
        Choose the space and its axes for `minimize`.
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
        search: bool = False,
    ) -> None:
        inflation = checks.number(inflation, "inflation", allow_zero=True)
        self.problem, self.closure = problem, closure_of(multipliers)
        if not self.closure.holds_members:
            require_equalities(problem, f"multipliers={self.closure.name!r}", "Leave multipliers out.")
        self.start = checked_start(problem, ensemble, self.closure.feasible_start)
        self.model, self._search = model or bind_model(problem, executor, failed, lone=search), search
        u, std = self.start.members, None
        if inflation_std is not None:
            if not inflation:
                raise ValueError(
                    "inflation_std gives the shape of the inflation; give its size too, such as inflation=0.1."
                )
            std = checks.positive_vector(inflation_std, "inflation_std", u.shape[1])
        span = (
            Span.of(u, self.start.given)
            if std is None
            else Span.whole(u, std, fixed_unknowns(problem.bounds, len(std)))
        )
        span = search_space(problem, u, span) if search else span
        #: Whether the members are identical, and nothing else could move them.
        self.collapsed = not (span.is_whole or span.x0.any())
        span = replace(span, frame=replace(span.frame, step_share=step_share, box=problem.bounds))
        span = span.completed() if whole_space else span
        require_memory(_WORK_ARRAYS * span.x0.size, "The integrator's work space", "Use fewer members.")
        self.span, self.data, self.inflation = _reduce(self.model, span, inflation, std)

    def flow(self) -> Flow:
        """Check the user's functions, and evaluate them at the start."""
        if self.collapsed:
            raise ValueError(
                "The members of ensemble are identical, to rounding error, so nothing can move. "
                "Draw them at random around your first guess. If you did, the constraints leave only isolated points."
            )
        try:
            if not (self._search or self.model.forgives):
                check_forward_jac(self.model, self.start.members, self.span.frame.spread)
            check_constraint_derivatives(self.problem, self.start.members, self.span.frame.spread)
            rows, x0 = self.first_state()
            flow = self._flow(rows, x0)
        except BadValue as error:
            raise ValueError(
                f"At the start (t = 0), {error}. Draw the ensemble where the model and the constraints are defined."
            ) from None
        except Exception as error:
            if getattr(error, "__notes__", None):
                error.add_note("That was at the start, t = 0.")
            raise
        if rows.closure.frozen == self.closure.frozen:
            return flow
        return self.frozen_flow(rows.report(flow.first.multipliers(), flow.first.x), flow.first.x)

    def first_state(self) -> tuple[ActiveRows, Array]:
        """Return the rows that need a multiplier, and the coordinates of the start. No model is run."""
        rows = ActiveRows(self.problem, self.span, self.closure.at_start(self.problem, self.start.members))
        return rows, self._feasible_start(rows)

    def frozen_flow(self, multipliers: Array, x0: Array) -> Flow:
        """Return the flow that carries these multipliers unchanged."""
        return self._flow(ActiveRows(self.problem, self.span, Frozen(multipliers)), x0)

    def _flow(self, rows: ActiveRows, x0: Array) -> Flow:
        region = Region(self.problem, self.span, rows) if has_inequalities(self.problem) else None
        return Flow(self.start, self.span, self.data, rows, self.inflation, x0, region=region)

    def _feasible_start(self, rows: ActiveRows) -> Array:
        """Remove the rounding errors that the change of coordinates adds to A(u), and nothing more."""
        x0 = self.span.x0
        x = rows.project(x0)
        if x is not None and (np.abs((x - x0) @ self.span.frame.basis) > allowed_move(self.start.members)).any():
            x = None
        rows.closure.check_start(x is not None and rows.broken_row(rows.gather(rows.every.values(x)), x) is None)
        return x0 if x is None else x


def make_flow(problem: Problem, ensemble: Any, **options: Any) -> Flow:
    """Return the flow, for a caller that makes no run of it."""
    with np.errstate(all="ignore"):
        return Setup(problem, ensemble, **options).flow()


def _reduce(model: Model, span: Span, size: float, std: Array | None) -> tuple[Span, Data, Inflation]:
    """Write the model in the span. A linear one chooses the axes too."""
    if not isinstance(model, CallableModel):
        span, data = diagonalize(span, model)
        return span, data, Inflation(size, span, std)
    outputs, inflation = len(span.x0) * model.problem.data.size, Inflation(size, span, std)
    require_memory(_OUTPUT_COPIES * outputs, "The ensemble's model output", "Use fewer members or data.")
    if inflation:
        require_memory(_JACOBIAN_COPIES * outputs * span.frame.rank, "Inflation's Jacobians", "Use fewer members.")
    return span, CallableData(model, span.frame, inflation, prior_rows(model, span.frame)), inflation
