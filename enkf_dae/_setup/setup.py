"""Check an ensemble against its problem, and write the problem in the coordinates of a span."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from .._basics import Array, BadFlow, BadValue, require_memory
from .._basics.algebra import largest
from .._geometry.active import ActiveRows
from .._geometry.closure import Closure
from .._geometry.feasible_set import FeasibleSet
from .._problem.model.forward import CallableModel, Model
from .._problem.problem import has_inequalities
from .._space.span import Span
from .basis import diagonalize, prior_rows
from .derivative_checks import check_constraint_derivatives
from .fit import CallableData, Data, Evaluation
from .start import Start, allowed_move

#: The ensemble-sized arrays that a run holds at once. IDA, with its Krylov space, needs the most.
_WORK_ARRAYS = 60.0
#: The copies of a callable model's outputs that an evaluation holds.
_OUTPUT_COPIES = 8.0


class Setup:
    """A start and a model in a span.

    Making one never runs a callable model, so a bad option or a finished checkpoint costs no run.
    """

    def __init__(self, start: Start, model: Model, span: Span, closure: Closure) -> None:
        self.start, self.model, self.problem, self.closure = start, model, model.problem, closure
        #: Whether the members are identical, and nothing else could move them.
        self.collapsed = not (span.is_whole or span.x0.any())
        require_memory(_WORK_ARRAYS * span.x0.size, "The integrator's work space", "Use fewer members.")
        self.span, self.data = _reduce(model, replace(span, frame=span.frame.within(self.problem.bounds)))

    @contextmanager
    def starting(self) -> Iterator[None]:
        """Report what goes wrong in the first evaluations as a fault of the input."""
        if self.collapsed:
            raise ValueError(
                "The members of ensemble are identical, to rounding error, so nothing can move. "
                "Draw them at random around your first guess. If you did, the constraints leave only isolated points."
            )
        try:
            yield
        except BadValue as error:
            cure = " Draw the ensemble where the model and the constraints are defined."
            raise ValueError(f"At the start (t = 0), {error}.{cure * (not isinstance(error, BadFlow))}") from None
        except Exception as error:
            if getattr(error, "__notes__", None):
                error.add_note("That was at the start, t = 0.")
            raise

    def flow_witness(self, t: float) -> list[Array]:
        """Return values by which the user's functions in the flow are known again, up to the time t."""
        return []

    def first_state(self) -> tuple[ActiveRows, Array]:
        """Check the constraints. Return the rows that need a multiplier, and the start's coordinates."""
        equalities, members, x0 = self.problem.constraints, self.start.members, self.span.x0
        check_constraint_derivatives(self.problem, members, self.span.frame.spread)
        rows = ActiveRows(equalities, self.span, self.closure.at_start(equalities, members))
        # Remove the rounding errors that the change of coordinates adds to A(u), and nothing more.
        x = rows.project(x0)
        if x is not None and (np.abs((x - x0) @ self.span.frame.basis) > allowed_move(members)).any():
            x = None
        rows.closure.check_start(x is not None and rows.broken_row(rows.gather(rows.every.values(x)), x) is None)
        return rows, x0 if x is None else x


class ReducedProblem:
    """What a run works on: a setup, its constraint rows, and the model's outputs at the start.

    Attributes
    ----------
    feasible_set : FeasibleSet or None
        With inequalities or bounds, all the rows. Without, `rows` are all that there is.
    """

    def __init__(self, setup: Setup, rows: ActiveRows, initial: Evaluation) -> None:
        self.setup, self.rows, self.initial = setup, rows, initial
        self.start, self.span, self.data = setup.start, setup.span, setup.data
        self.model, self.problem, self.stats = setup.model, setup.problem, setup.model.stats
        bounded = has_inequalities(self.problem)
        self.feasible_set = FeasibleSet(self.problem.inequalities, self.span, rows) if bounded else None

    @property
    def is_immobile(self) -> bool:
        """Whether the constraints leave no direction of the span free."""
        return self.rows.closure.holds_members and self.rows.count >= self.span.frame.rank

    def drift(self, x: Array) -> float:
        """Return the largest violation of any row."""
        beyond = 0.0 if self.feasible_set is None else float(self.feasible_set.violations(x).max())
        return max(largest(self.rows.gather(self.rows.every.values(x))), beyond)

    def project(self, x: Array) -> Array | None:
        """Return the nearby feasible state, or None if none is found."""
        return (self.feasible_set or self.rows).project(x)


def _reduce(model: Model, span: Span) -> tuple[Span, Data]:
    """Write the model in the span. A linear one chooses the axes too."""
    if not isinstance(model, CallableModel):
        return diagonalize(span, model)
    outputs = len(span.x0) * model.problem.data.size
    require_memory(_OUTPUT_COPIES * outputs, "The ensemble's model output", "Use fewer members or data.")
    return span, CallableData(model, span.frame, prior_rows(model, span.frame))
