"""The reference that a comparison measures errors against, and the estimate of its own error."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from ... import DOP853, IDA, IMEX, AssimuloIDA, Budget, IntegrationError, Problem, Radau5, Solution, solve
from ..._basics import EPS, ROUNDING, Array, checks
from ..._basics.run_checks import (
    COMPLEMENTARITY,
    LARGEST_RTOL,
    SMALLEST_RTOL,
    TOLERANCE_STEP,
    checked_rtol,
    output_times,
)
from .._core import (
    Flow,
    FlowOptions,
    Method,
    as_method,
    fastest_rate,
    has_error_control,
    has_inequalities,
    inequality_multipliers_of,
    label,
    make_flow,
    options_of,
    quietly,
    refusal,
    require_response,
)
from .._shared.given_values import are_values, values_of
from .._shared.times import path_times

#: The errors that are measured against the reference, at the end and along the path.
ERRORS = ("state_error", "state_error_path", "multiplier_error", "multiplier_error_path")
#: An error below this multiple of the reference's own could be off by a third or more.
_MARGIN = 3.0
#: Beyond this value of ``inflation * t_final / τ``, an explicit method needs thousands of steps.
_STIFF = 3e4
#: Radau5 is dense, so it is a quick second opinion only up to this many unknowns.
_SMALL = 100
#: Two builds of one integrator make much the same errors.
_TWINS = ({"ida", "assimulo-ida"}, {"cvode", "assimulo-cvode"}, {"radau5", "radau5ode"}, {"lsoda", "lsodar"})
#: By default the reference is this much tighter than the tightest run, so that its error does not show.
_TIGHTER = 1e3
#: It is no looser than this, since a run may be far better than its tolerance.
_LOOSEST = 1e-10


@dataclass(frozen=True)
class Task:
    """What every run of a comparison has to do, and the seconds that it may take."""

    problem: Problem
    ensemble: Any
    t_final: float
    options: FlowOptions
    max_seconds: float | None

    @classmethod
    def checked(
        cls, problem: Problem, ensemble: Any, t_final: Any, options: FlowOptions, seconds: Any, name: str
    ) -> "Task":
        return cls(
            problem,
            ensemble,
            checks.number(t_final, "t_final"),
            options,
            None if seconds is None else checks.number(seconds, name),
        )

    def refusal(self, method: Method) -> tuple[str, str] | None:
        if isinstance(method, IMEX) and has_inequalities(self.problem):
            return "refused", (
                "With inequalities 'imex' approaches the projected flow, so its distance from the reference is no "
                "error. studies.convergence measures it against its own limit."
            )
        return refusal(method, self.problem, self.ensemble, self.options)

    def solve(self, method: Method, rtol: float | None, **options: Any) -> Solution:
        stop = None if self.max_seconds is None else Budget(seconds=self.max_seconds)
        options |= {"method": method, "rtol": rtol, "stop": stop, **self.options}
        with quietly():
            return solve(self.problem, self.ensemble, self.t_final, on_failure="return", **options)


class Result(Protocol):
    """Members (n, J, d) and multipliers (n, J, m), from a run or from elsewhere."""

    @property
    def ensemble(self) -> Array: ...

    @property
    def multipliers(self) -> Array: ...


def every_multiplier(result: Result) -> Array:
    """Return those of the equalities, and for a run then those of the inequalities and of the bounds."""
    if not isinstance(result, Solution):
        return result.multipliers
    return np.array(
        [np.hstack([own, *inequality_multipliers_of(result, i)]) for i, own in enumerate(result.multipliers)]
    )


@dataclass(frozen=True)
class Reference:
    """An accurate run, with each unknown's unit: its root mean square over the initial ensemble."""

    t: Array
    ensemble: Array
    multipliers: Array
    units: Array
    #: A smaller drift is rounding error.
    least_drift: float

    def errors(self, solution: Result) -> tuple[Array, Array]:
        """Return the relative errors in the state and the multipliers at each of the reference's times."""
        return self._errors(solution, slice(None))

    def measures(self, end: Result, path: Result) -> dict[str, float]:
        """Return `ERRORS`, from a run's last state and from a run with output at the reference's times."""
        (state, multiplier), (states, multipliers) = self._errors(end, slice(-1, None)), self.errors(path)
        values = state[0], states.max(), multiplier[0], np.fmax.reduce(multipliers)
        return dict(zip(ERRORS, map(float, values), strict=True))

    def _errors(self, solution: Result, rows: slice) -> tuple[Array, Array]:
        multipliers = every_multiplier(solution)[rows, :, : self.multipliers.shape[2]]
        return (
            _relative(solution.ensemble[rows] / self.units, self.ensemble[rows] / self.units),
            _relative(multipliers, self.multipliers[rows, :, : multipliers.shape[2]]),
        )


def _relative(values: Array, exact: Array) -> Array:
    """Return the relative Frobenius error at each time, or NaN where the exact values are all zero."""
    errors, sizes = (np.hypot.reduce(array.reshape(len(array), -1), axis=1) for array in (values - exact, exact))
    return errors / np.where(sizes > 0, sizes, np.nan)


def drift_rounding(flow: Flow) -> float:
    """Return the drift that rounding alone may leave."""
    return float(ROUNDING * (flow.rows.lengths * (1 + flow.rows.reach)).max(initial=0.0))


def reference_tolerance(given: Any, least: float = 1.0) -> float:
    """Return the reference's rtol, for runs whose tightest is `least`."""
    if given is not None:
        return checked_rtol(given, "reference_rtol")
    return float(np.clip(float(f"{least / _TIGHTER:.12g}"), SMALLEST_RTOL, _LOOSEST))


def unresolved(errors: Mapping[str, Any], facts: dict[str, Any]) -> str | None:
    """Name the errors that the reference is too coarse to measure."""
    return " ".join(name for name in ERRORS if errors.get(name, np.nan) < _MARGIN * facts[f"reference_{name}"]) or None


def is_unresolved(run: Mapping[str, Any], error: str) -> bool:
    return error in (run["unresolved"] or "").split()


def make_reference(task: Task, methods: Any, rtol: float, t_eval: Any) -> tuple[Reference, dict[str, Any]]:
    """Return the reference, and the facts about it, which include ``reference_`` + each of `ERRORS`."""
    chosen = [] if are_values(methods) else _checked_pair(methods)
    flow = make_flow(task.problem, task.ensemble, **task.options)
    sizes = np.sqrt(np.mean(flow.start.members**2, axis=0))
    units, usual = np.where(sizes > 0, sizes, 1.0), path_times(flow.tau, task.t_final)
    if flow.is_immobile:
        raise ValueError("The constraints leave the ensemble no direction to move in, so no method steps. Add members.")
    if are_values(methods):
        asked = None if t_eval is None else np.union1d(output_times(t_eval, task.t_final), task.t_final)
        given = values_of(methods, flow, task.t_final, asked, usual)
        errors = {f"reference_{name}": given.least_error for name in ERRORS}
        return Reference(given.t, given.members, given.multipliers, units, drift_rounding(flow)), given.facts() | errors
    for method in (method for method in chosen if task.refusal(method) is None):
        require_response(method, task.problem, task.ensemble, task.t_final, rtol, task.options)
    candidates = chosen or _candidates(flow, stiff=_lasting_rate(flow, task.t_final) * task.t_final > _STIFF)
    times = usual if t_eval is None else t_eval
    (first, best), (second, other) = _first_two(task, candidates, rtol, times)
    reference = Reference(best.t, best.ensemble, every_multiplier(best), units, drift_rounding(flow))
    facts: dict[str, Any] = {
        "reference": label(first),
        "reference_rtol": rtol,
        "reference_local_rtol": best.options["local_rtol"],
        "reference_checked_by": label(second),
        "reference_check_rtol": other.options["rtol"],
    }
    if _related(first, second):
        facts["reference_caveat"] = "One integrator made both runs, so a fault that they share would not show."
    estimates = reference.measures(other, other)
    return reference, facts | {f"reference_{name}": float(np.maximum(e, EPS)) for name, e in estimates.items()}


def _lasting_rate(flow: Flow, t: float) -> float:
    """Nothing is known of a user's flow, so it is taken to keep its first rate."""
    return flow.inflation.at(t).size / flow.tau if flow.is_papers else 2 * fastest_rate(flow.first)


def _checked_pair(methods: Any) -> list[Method]:
    if methods is None:
        return []
    if isinstance(methods, str) or not isinstance(methods, Sequence) or len(methods) != 2:
        raise ValueError(
            "reference needs two methods, one to make it and one to check it, such as dop853 and ida. Or give values."
        )
    pair = [as_method(method) for method in methods]
    if not all(map(has_error_control, pair)):
        raise ValueError("reference needs methods with error control, which 'imex' and others with fixed steps lack.")
    if _integration(pair[0]) == _integration(pair[1]):
        raise ValueError("The two methods in reference would take the same steps, so neither can check the other.")
    return pair


def _integration(method: Method) -> dict[str, Any]:
    """Return the options that decide which steps a method takes."""
    return options_of(method) | {"name": method.name, "project": None, "max_steps": None}


def _related(first: Method, second: Method) -> bool:
    return first.name == second.name or {first.name, second.name} in _TWINS


def _candidates(flow: Flow, stiff: bool) -> list[Method]:
    """Return the methods to try in turn. Two forms of one integrator meet only if nothing else is practical."""
    dense: list[Method] = [Radau5()] if flow.span.x0.size <= _SMALL else []
    twin = IDA(formulation="ggl" if flow.feasible_set is None else COMPLEMENTARITY)
    if stiff:
        return [IDA(), *dense, twin, AssimuloIDA(), DOP853(), DOP853(log_time=False)]
    return [DOP853(), IDA(), *dense, DOP853(log_time=False), twin]


def _first_two(task: Task, methods: list[Method], rtol: float, times: Any) -> list[tuple[Method, Solution]]:
    """Return the first two runs that finish, or raise with what became of the others."""
    finished: list[tuple[Method, Solution]] = []
    failed, notes = [], []
    for method in methods:
        outcome = task.refusal(method)
        if outcome is None:
            # At one tolerance, related methods make much the same error, which their difference would hide.
            looser = any(_related(method, earlier) for earlier, _ in finished)
            solution = task.solve(method, min(TOLERANCE_STEP * rtol, LARGEST_RTOL) if looser else rtol, t_eval=times)
            if solution.status == "finished":
                finished.append((method, solution))
                if len(finished) == 2:
                    return finished
                continue
            failed.append(solution)
            outcome = solution.status, f"at t = {solution.t[-1]:.3g}."
        notes.append(f"{label(method)}: {outcome[0]}, {outcome[1]}")
    raise _no_reference(failed, f"A reference needs two methods to finish at rtol = {rtol:g}. {' '.join(notes)}")


def _no_reference(failed: list[Solution], account: str) -> Exception:
    for solution in failed:
        if not solution.success:
            error = IntegrationError(solution)
            error.add_note(f"{account} Shorten t_final, or loosen reference_rtol.")
            return error
    if failed:
        return TimeoutError(f"{account} Raise reference_seconds, shorten t_final, or loosen reference_rtol.")
    return ValueError(account)
