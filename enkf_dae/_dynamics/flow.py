"""The flow ``u_j' = C_uw Γ (y - G(u_j)) - C N_jᵀ λ_j``, written once, in span coordinates."""

from __future__ import annotations

from collections.abc import Iterator
from concurrent.futures import Executor
from contextlib import contextmanager
from typing import Any

import numpy as np

from .._problem import checks
from .._problem.calls import BadValue
from .._problem.checks import EPS, Array
from .._problem.derivative_checks import check_derivatives
from .._problem.frame import STENCIL
from .._problem.memory import require_memory
from .._problem.model import Model
from .._problem.problem import Problem
from .._problem.rows import along, combine, gram, solve_each
from .._problem.start import allowed_move, checked_start
from .._problem.work import Stats
from .active import ActiveRows
from .basis import diagonalize
from .covariance import Covariance, Inflation
from .data import CallableData, LinearData
from .span import Span

CLOSURES = ("member", "shared", "frozen")
#: When S_j is this much smaller than the terms that sum to it, C is applied through its factor.
_THIN = 1e-4


class Point:
    """Everything that the flow needs at one state x (J, r).

    Attributes
    ----------
    values : (J, m) array
        A(u_j), or its mean (1, m) under a shared multiplier.
    normals, reactions : (J, m, r) array
        N_j and ``N_j C``.
    lengths : (J, m) array
        The normals' lengths, or their root mean square.
    schur : (J, m, m) array
        ``S_j = N_j C N_jᵀ``, or its mean.
    drive : (J, r) array
        The velocity without constraints.
    """

    def __init__(self, flow: Flow, x: Array) -> None:
        self.x, self.rows = x, flow.rows
        self.covariance = Covariance(x, flow.inflation)
        if not np.isfinite(self.covariance.plain.trace()):
            raise BadValue("")
        values, self.normals = self.rows.evaluate(x)
        self.values = self.rows.gather(values)
        self.lengths = np.sqrt(self.rows.gather(np.vecdot(self.normals, self.normals)))
        self._react()
        if self.rows.enforced and self._is_thin():
            self.covariance.use_factor()
            self._react()
        self.fit = flow.data.at(x, self.covariance)
        self.drive = self.fit.drive()

    def multipliers(self, decay: float = 0.0) -> Array:
        """Return the λ for which ``N_j u_j' + decay · A(u_j) = 0``."""
        if self.rows.frozen is not None:
            return self.rows.frozen
        return solve_each(self.schur, self.rows.gather(along(self.normals, self.drive)) + decay * self.values)

    def velocity(self, multipliers: Array, speed: float = 1.0) -> Array:
        """Return `speed` times u', for given multipliers."""
        velocity = combine(-multipliers, self.reactions)
        velocity += self.drive
        velocity *= speed
        return velocity

    def _react(self) -> None:
        self.reactions = self.covariance.times(self.normals)
        self.schur = self.rows.gather(gram(self.normals, self.reactions))

    def _is_thin(self) -> bool:
        variances = self.covariance.inflated.diagonal()
        # A bound on the terms settles most cases, at a third of the cost.
        if smallest_eigenvalues(self.schur, self.lengths).min() > _THIN * variances.max():
            return False
        terms = np.sqrt(self.rows.gather(np.square(self.normals) @ variances))
        return not smallest_eigenvalues(self.schur, terms).min() > _THIN


def smallest_eigenvalues(matrices: Array, units: Array) -> Array:
    """Return the least eigenvalue of each (m, m) matrix, with rows and columns divided by `units`."""
    scaled = matrices / (units[:, :, None] * units[:, None])
    return scaled[:, 0, 0] if scaled.shape[1] == 1 else np.linalg.eigvalsh(np.nan_to_num(scaled))[:, 0]


class Flow:
    """A problem and an initial ensemble, checked and reduced to the ensemble's span.

    Parameters
    ----------
    multipliers : {"member", "shared", "frozen"} or array
        As in `solve`.
    whole_space : bool
        Carry coordinates outside the span too, for perturbations that leave it.
    """

    def __init__(
        self,
        problem: Problem,
        ensemble: Any,
        *,
        inflation: float = 0.0,
        multipliers: Any = "member",
        executor: Executor | None = None,
        whole_space: bool = False,
    ) -> None:
        inflation = checks.number(inflation, "inflation", allow_zero=True)
        named = isinstance(multipliers, str)
        self.closure = checks.choice(multipliers, "multipliers", CLOSURES) if named else "frozen"
        self.problem, self.stats = problem, Stats()
        self.start = checked_start(problem, ensemble, feasible=named and self.closure != "shared")
        self.model = Model(problem, self.stats, executor)
        self.span = Span.of(self.start)
        if whole_space:
            self.span = self.span.completed()
        require_memory(60.0 * self.span.x0.size, "The integrator's work space", "Use fewer members.")
        self.given_multipliers = None if named else checks.finite_array(multipliers, "multipliers")
        self.data: LinearData | CallableData
        if problem.is_linear:
            self.span, self.data = diagonalize(self.span, self.model)
        self.inflation = Inflation(inflation, self.span.x0)
        if not problem.is_linear:
            self.data = CallableData(self.model, self.span.frame, self.inflation, len(self.span.x0))

    def begin(self) -> None:
        """Check the user's functions, and evaluate the start as `first` with its time scale `tau`.

        This is apart from the constructor because it is the first thing that runs a callable model.
        """
        try:
            check_derivatives(self.model, self.start.members, self.span.frame.spread)
            self.rows = self._active_rows()
            self.first = self.at(self._feasible_start())
        except BadValue as error:
            raise ValueError(
                f"At the start (t = 0), {error}. Draw the ensemble where the model and the constraints are defined."
            ) from None
        except Exception as error:
            if getattr(error, "__notes__", None):
                error.add_note("That was at the start, t = 0.")
            raise
        if self.closure == "frozen" and self.rows.frozen is None:
            initial = self.rows.report(self.first.multipliers(), self.first.x)
            self.rows = ActiveRows(self.problem, self.span, frozen=initial)
            self.first = self.at(self.first.x)
        rate = self.first.fit.rate()
        self.tau = 1 / (2 * rate) if rate > 1e-200 else 1.0

    @property
    def is_immobile(self) -> bool:
        """Whether the constraints leave no direction of the span free."""
        return self.closure == "member" and self.rows.count >= self.span.frame.rank

    def at(self, x: Array) -> Point:
        """Evaluate the flow at x, which must not change afterwards. Raises BadValue."""
        return Point(self, x)

    @contextmanager
    def within_budget(self, evaluations: float) -> Iterator[None]:
        """Raise OutOfBudget in time to leave one evaluation of the flow, for closing the run afterwards."""
        members, rank = self.span.x0.shape
        differenced = bool(self.inflation) and self.problem.forward_jac is None
        self.model.budget = evaluations - members * (1 + STENCIL * rank * differenced)
        try:
            yield
        finally:
            self.model.budget = evaluations

    def slowest_time(self) -> float:
        """Return the time scale of the direction that the data constrain least, of those that they do."""
        residuals = self.first.fit.residuals
        gains = np.linalg.svd(residuals - residuals.mean(axis=0), compute_uv=False)[: self.span.frame.rank]
        gains = gains[gains > 1e4 * EPS * np.linalg.norm(residuals)]
        return float(len(residuals) / gains[-1] ** 2 / min(self.inflation.size or 1.0, 1.0)) if len(gains) else 0.0

    def _active_rows(self) -> ActiveRows:
        given = self.given_multipliers
        if given is None:
            return ActiveRows(self.problem, self.span, shared=self.closure == "shared")
        shape = (len(self.span.x0), len(self.problem.constraint_values(self.start.members[0])))
        if given.shape != shape and not (shape[1] == 1 and given.shape == shape[:1]):
            raise ValueError(f"multipliers must have shape {shape}, one row per member, not {given.shape}.")
        return ActiveRows(self.problem, self.span, frozen=given.reshape(shape))

    def _feasible_start(self) -> Array:
        """Remove the rounding errors that the change of coordinates adds to A(u), and nothing more."""
        x0, rows = self.span.x0, self.rows
        x = rows.project(x0)
        if x is not None and (np.abs((x - x0) @ self.span.frame.basis) > allowed_move(self.start.members)).any():
            x = None
        if rows.shared and (x is None or rows.broken_row(rows.gather(rows.every.values(x)), x) is not None):
            raise ValueError(
                "With shared multipliers the mean of A(u) over ensemble must be zero. "
                "Pass problem.project(ensemble) instead."
            )
        return x0 if x is None else x
