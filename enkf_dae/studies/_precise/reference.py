"""A solution of the flow to as many digits as are asked for."""

import decimal
import math
import sys
import threading
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from decimal import Decimal
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from ... import LinearEquality, NonlinearEquality, Problem
from ..._basics import Array, checks
from ..._basics.run_checks import output_times
from .._core import (
    Clock,
    Dynamics,
    Flow,
    flow_options,
    make_flow,
    observed_of,
    progress_bar,
    require_equalities,
    require_papers_flow,
    weights_of,
)
from .._shared.times import path_times
from .equations import Equations, Gaussian, Row, Statement
from .extrapolation import columns_for, integrate

#: The run that checks the result has this many fewer digits, so that their difference is nearly all its own error.
_CHECK = 3
#: The arithmetic has this many digits to spare for a thin ensemble, besides those that extrapolation loses.
_SPARE = 12
#: The error is a double, which cannot hold a much smaller number.
_MOST_DIGITS = 250
#: Values for a study in double precision need no more digits than this.
_FOR_DOUBLES = 17
#: The seconds of one multiplication in flint's matrices at 30 digits, as measured.
_PRODUCT_SECONDS = 5e-8
#: Nobody means to wait longer for one call.
_LONGEST_SECONDS = 3600.0
#: A step spans about this much log time.
_USUAL_STEP = 0.2
#: flint's precision belongs to the whole process.
_PRECISION = threading.RLock()


@dataclass(frozen=True, repr=False, eq=False)
class Reference:
    """The result of `reference`. Arrays of `decimal.Decimal` become doubles by ``.astype(float)``.

    Attributes
    ----------
    members, multipliers : (J, d) and (J, m) arrays of Decimal
        At the final time.
    error : float
        An estimate, on the cautious side, of the largest error at any time in `t`: that of the members over their
        largest entry, or the same for the multipliers.
    t : (n,) array
    path_members, path_multipliers : (n, J, d) and (n, J, m) arrays of Decimal
    """

    t: Array
    path_members: np.ndarray
    path_multipliers: np.ndarray
    error: float
    digits: int
    _runs: "_Runs" = field(kw_only=True)

    @property
    def members(self) -> np.ndarray:
        return self.path_members[-1]

    @property
    def multipliers(self) -> np.ndarray:
        return self.path_multipliers[-1]

    def __repr__(self) -> str:
        return f"Reference({self.digits} digits, error={self.error:.1e}, {len(self.t)} times up to {self.t[-1]:g})"


def reference(
    problem: Problem,
    ensemble: ArrayLike,
    t_final: float,
    digits: int = 30,
    *,
    t_eval: ArrayLike | None = None,
    dynamics: Dynamics | None = None,
    inflation: float | Callable[[float], float] = 0.0,
    inflation_std: ArrayLike | None = None,
    progress: bool | None = None,
) -> Reference:
    """Solve the flow to many digits, with code that shares no formula with `solve`. It needs the extra ``digits``.

    It solves ``N f = 0`` from the doubles of the problem and the ensemble, taken as exact, by the extrapolated midpoint
    rule. A second run with fewer digits estimates the error. Any study that has a ``reference`` argument accepts the
    result, and computes further times if it needs them.

    Parameters
    ----------
    problem : Problem
        With a linear model, any prior, and linear and quadratic equalities.
    ensemble, t_final, dynamics, inflation, inflation_std
        As in `solve`.
    digits : int, optional
    t_eval : (n,) array, optional
        The times to keep, besides the last. The default is 20, even in log time.
    progress : bool, optional
        Whether to show a progress bar. By default it is shown on a terminal.

    Raises
    ------
    ValueError
        For a callable model or constraint, inequalities, constraints that depend on each other, or a run that would
        take over an hour.
    """
    t_final, digits = checks.number(t_final, "t_final"), checks.integer(digits, "digits")
    if digits > _MOST_DIGITS:
        raise ValueError(f"digits must be at most {_MOST_DIGITS}, not {digits}.")
    shows = sys.stderr.isatty() if progress is None else checks.flag(progress, "progress")
    _require_algebraic(problem)
    options = flow_options(dynamics, inflation, inflation_std)
    require_papers_flow(options, "reference", "their functions work in double precision")
    flow = make_flow(problem, ensemble, **options)
    times = path_times(flow.tau, t_final) if t_eval is None else np.union1d(output_times(t_eval, t_final), t_final)
    runs = _Runs.of(flow)
    members, multipliers, error = runs.checked(times, digits, shows)
    return Reference(times, members, multipliers, error, digits, _runs=runs)


def doubles_at(found: Reference, flow: Flow, times: Array) -> tuple[Array, Array, float]:
    """Return its members and multipliers at any times, and their error. It must be a reference of this flow."""
    if not flow.is_autonomous or not _is_same(found._runs.statement, _Runs.of(flow).statement):
        raise ValueError("reference was made for another problem, ensemble or inflation, or another flow.")
    if np.isin(times, found.t).all():
        rows = np.searchsorted(found.t, times)
        members, multipliers, error = found.path_members[rows], found.path_multipliers[rows], found.error
    else:
        members, multipliers, error = found._runs.checked(times, min(found.digits, _FOR_DOUBLES), False)
    return members.astype(float), multipliers.astype(float), error


@dataclass(frozen=True)
class _Runs:
    """`places` has the column of each of the statement's rows, among the problem's `count`."""

    statement: Statement
    places: list[int]
    count: int
    tau: float

    @classmethod
    def of(cls, flow: Flow) -> "_Runs":
        problem, weights, start = flow.problem, weights_of(flow.problem), flow.start.given
        _require_algebraic(problem)
        matrix = problem.forward @ np.eye(start.shape[1]) if callable(problem.forward) else problem.forward
        pairs = [(matrix[observed_of(problem).kept], problem.data, weights.observation_noise)]
        pairs += [] if weights.prior is None else [(None, *weights.prior)]
        if any(noise.cov is None and noise.factor is not None for *_, noise in pairs):
            raise ValueError("reference cannot invert a covariance of this size. Give standard deviations.")
        rows: list[Row] = []
        for rule in problem.constraints:
            if isinstance(rule, LinearEquality):
                rows += [Row(None, normal) for normal in sparse.csr_array(rule.A).toarray()]
            else:
                rows.append(Row(np.diag(rule.A) if rule.A.ndim == 1 else rule.A, rule.b))  # type: ignore[union-attr]
        # Within the span, a plane holds by itself.
        places = [k for k, row in enumerate(rows) if row.A is not None or flow.span.is_whole]
        if flow.rows.count < len(places) or flow.is_immobile:
            raise ValueError(
                "reference needs constraints that are independent, and that leave the members room to move. Remove "
                "those that are redundant, or add members."
            )
        terms = [Gaussian(matrix, mean, noise.std, noise.cov) for matrix, mean, noise in pairs]
        statement = Statement(terms, [rows[k] for k in places], start, flow.inflation.size, flow.inflation.std)
        return cls(statement, places, len(rows), flow.tau)

    def checked(self, times: Array, digits: int, shows: bool) -> tuple[np.ndarray, np.ndarray, float]:
        """A flow that amplifies errors gets the digits that it has lost."""
        clock, local = Clock(self.tau), digits + 1
        self._require_affordable(times, local)
        done = 0
        with progress_bar(shows, lambda t: (done + clock.of(t) / clock.of(times[-1])) / 2) as bar:
            rough, done = self._run(times, local, lambda t: bar(t, math.nan)), 1
            while True:
                fine = self._run(times, local := local + _CHECK, lambda t: bar(t, math.nan))
                error = max(*map(_relative_gap, rough, fine), 10.0**-local)
                if error <= 10.0**-digits:
                    return *fine, error
                rough = fine
                self._require_affordable(times, local)

    def _run(self, times: Array, digits: int, advance: Callable[[float], None]) -> tuple[np.ndarray, np.ndarray]:
        flint, shape = _flint(), self.statement.start.shape
        members, multipliers = (
            np.empty((len(times), *shape), object),
            np.full((len(times), shape[0], self.count), Decimal(0)),
        )
        with _PRECISION, flint.ctx.workdps(digits + columns_for(digits) // 2 + _SPARE):
            equations = Equations(flint, self.statement)
            for i, x in enumerate(integrate(flint, equations, self.tau, times.tolist(), digits, advance)):
                members[i] = _decimals(equations.members(x).tolist(), digits)
                multipliers[i][:, self.places] = _decimals(equations.velocity(x)[1], digits)
        return members, multipliers

    def _require_affordable(self, times: Array, digits: int) -> None:
        (count, size), width, rows = self.statement.start.shape, self.statement.width, len(self.places)
        end, share = float(times[-1]), self.statement.inflation / (1 + self.statement.inflation)
        smooth, stiff = Clock(self.tau).of(end) / _USUAL_STEP, share * end / self.tau / 2 / columns_for(digits) ** 0.5
        steps = len(times) + smooth + stiff
        each = count * width * ((3 + 2 * rows) * width + (1 + rows) ** 2 * count)
        set_up = sum(len(term.mean) * size * width for term in self.statement.terms) + rows * size**2 * width
        seconds = (2 * steps * columns_for(digits) ** 2 * each + set_up) * _PRODUCT_SECONDS * max(digits / 30, 1)
        if seconds > _LONGEST_SECONDS:
            cure = "Use fewer members or digits" + ", or an earlier t_final, since inflation is stiff" * (
                bool(stiff > smooth)
            )
            raise ValueError(f"This reference would take about {seconds / 3600:,.1f} hours. {cure}.")


def _require_algebraic(problem: Problem) -> None:
    require_equalities(problem, "reference")
    if not problem.is_linear or any(isinstance(rule, NonlinearEquality) for rule in problem.constraints):
        what = "NonlinearEquality" if problem.is_linear else "callable model"
        raise ValueError(f"reference does not support a {what}, which works in double precision. It needs matrices.")


def _flint() -> Any:
    try:
        import flint
    except ImportError:
        raise ImportError(
            'reference needs python-flint. In the clone of enkf-dae, run: pip install ".[digits]"'
        ) from None
    return flint


def _decimals(rows: Sequence[Sequence[Any]], digits: int) -> np.ndarray:
    return np.array([[Decimal(entry.mid().str(digits + 2, radius=False)) for entry in row] for row in rows], object)


def _relative_gap(rough: np.ndarray, fine: np.ndarray) -> float:
    with decimal.localcontext(decimal.Context(traps=[])):
        gap, size = (np.abs(array.astype(float)).max(initial=0.0) for array in (rough - fine, fine))
    return float(gap / (size or 1.0))


def _is_same(one: Any, other: Any) -> bool:
    if isinstance(one, list | tuple):
        return len(one) == len(other) and all(map(_is_same, one, other))
    return np.array_equal(*(array.toarray() if sparse.issparse(array) else array for array in (one, other)))
