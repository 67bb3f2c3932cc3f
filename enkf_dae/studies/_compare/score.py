"""Score a result that was computed elsewhere."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ... import Problem
from ..._basics import Array, checks
from ..._basics.intake import Axis
from .._core import Dynamics, checked_start, flow_options, violations
from .._shared.given_values import stacked
from .._shared.table import Report, Table, plain
from .reference import Task, make_reference, reference_tolerance, unresolved

#: A result's first row, at t = 0, may differ from the ensemble by this share of its spread, as text files do.
_SAME_START = 1e-3


class _Foreign(NamedTuple):
    ensemble: Array
    multipliers: Array


def score(
    problem: Problem,
    ensemble: ArrayLike,
    t: ArrayLike,
    members: ArrayLike,
    multipliers: ArrayLike | None = None,
    *,
    dynamics: Dynamics | None = None,
    inflation: float | Callable[[float], float] = 0.0,
    inflation_std: ArrayLike | None = None,
    reference: Any = None,
    reference_rtol: float | None = None,
    reference_seconds: float | None = 60.0,
) -> Report:
    """Measure the errors of a result from any other program, as `work_precision` measures those of a method.

    Parameters
    ----------
    problem, ensemble, dynamics, inflation, inflation_std
        As in `solve`: the flow that the other program integrated, and its start.
    t : float or (n,) array
        The increasing times of the result.
    members : (J, d) or (n, J, d) array
        The result, with the members in the order of `ensemble`.
    multipliers : (J, m) or (n, J, m) array, optional
        Those of the equalities.
    reference, reference_rtol, reference_seconds : optional
        As in `work_precision`. The default tolerance is 1e-10.

    Returns
    -------
    Report
        The summary has the errors and the drift, at the end and along the path, under the names that
        `work_precision` gives them; which are `unresolved`; and the facts about the reference. The
        table ``path`` has the `state_error`, `multiplier_error` and `drift` at each time.
    """
    given, times = checked_start(problem, ensemble, feasible=True), checks.vector(t, "t")
    start = given.members
    if times[-1] <= 0 or times[0] < 0 or (np.diff(times) <= 0).any():
        raise ValueError("t must increase strictly, from zero or later, and end after zero.")
    states = stacked(members, "members", (len(times), *start.shape), given.axes)
    if times[0] == 0 and (np.abs(states[0] - start) > _SAME_START * (start.std(axis=0) + np.abs(start))).any():
        raise ValueError("members at t = 0 are not those of ensemble. Check the start, and the order of the members.")
    values = np.array([violations(problem, state) for state in states])
    shape = len(times), *problem.constraint_values(start).shape
    forces = (
        np.full(shape, np.nan)
        if multipliers is None
        else stacked(multipliers, "multipliers", shape, (given.axes[0], Axis()))
    )
    task = Task.checked(
        problem,
        ensemble,
        times[-1],
        flow_options(dynamics, inflation, inflation_std),
        reference_seconds,
        "reference_seconds",
    )
    truth, facts = make_reference(task, reference, reference_tolerance(reference_rtol), times)
    result = _Foreign(states, forces)
    errors, drifts = truth.measures(result, result), values.max(axis=(1, 2), initial=-np.inf)
    summary = errors | {"drift": drifts[-1], "drift_path": drifts.max(), "unresolved": unresolved(errors, facts)}
    names, columns = ("t", "state_error", "multiplier_error", "drift"), (times, *truth.errors(result), drifts)
    path = Table(dict(zip(names, row, strict=True)) for row in zip(*columns, strict=True))
    return Report("Score of a result from elsewhere", plain(summary | facts), {"path": path})
