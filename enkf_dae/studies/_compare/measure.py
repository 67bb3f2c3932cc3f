"""Measure the errors and the costs of one run of a comparison."""

from concurrent.futures import Executor
from dataclasses import asdict, dataclass, field
from functools import partial
from typing import Any

import numpy as np

from ... import Solution
from ..._basics import Code
from .._core import has_inequality_multipliers, notes_of
from .._shared.sweep import sweep
from .reference import Reference, Task
from .trials import Trial

Row = dict[str, Any]

TOLERANCES = ("local_rtol", "local_atol", "final_local_rtol", "final_local_atol")
#: The most steps of one run that are listed. A fixed-step run may take a million.
_MOST_STEPS = 1000


@dataclass(frozen=True)
class Measurement:
    """A run's own row, its errors along the path, and its steps."""

    run: Row
    path: list[Row] = field(default_factory=list)
    steps: list[Row] = field(default_factory=list)


def measure(
    task: Task, reference: Reference, trials: list[Trial], repeats: int, executor: Executor | None
) -> list[Measurement]:
    """Measure every trial, and repeat the timings in rounds, so that a spell of load favours no method."""
    results = sweep(partial(_first_runs, task, reference), trials, executor)
    for _ in range(repeats - 1):
        due = [(trial, result.run) for trial, result in zip(trials, results, strict=True) if _fits(task, result.run)]
        times = sweep(partial(_repeat, task), [trial for trial, _ in due], executor)
        for (_, run), seconds in zip(due, times, strict=True):
            run.update(seconds=min(run["seconds"], seconds), repeats=run["repeats"] + 1)
    return results


def _fits(task: Task, run: Row) -> bool:
    """Tell whether another repeat would keep all of a run's repeats within the budget of one."""
    return run["status"] == "finished" and (run["repeats"] + 1) * run["seconds"] <= (task.max_seconds or np.inf)


def _first_runs(task: Task, reference: Reference, trial: Trial) -> Measurement:
    """Run a trial once with output along the path, and then without, for its costs.

    Output costs interpolations, projections and model runs, which are the study's and not the method's.
    """
    refusal = task.refusal(trial.method)
    if refusal is not None:
        return Measurement({"status": refusal[0], "reason": refusal[1]})
    # One step loads the method's library, which must not count against its budget.
    task.solve(trial.method, trial.rtol, callback=lambda info: True)
    path = task.solve(trial.method, trial.rtol, t_eval=reference.t)
    end = task.solve(trial.method, trial.rtol) if path.status == "finished" else path
    if end.status != "finished":
        return Measurement(
            {"status": end.status, "t_reached": end.t[-1], "reason": _reason(end), **_tolerances(end)},
            steps=_steps(end),
        )
    drift = end.history.drift if _is_constrained(end) else np.array([np.nan])
    about_optimum = {text for code, text in notes_of(path).caveats if code == Code.NOT_CONVERGED}
    run = {
        "status": end.status,
        "t_reached": end.t[-1],
        **reference.measures(end, path),
        "drift": drift[-1],
        "drift_path": drift.max(),
        **asdict(end.stats),
        **_tolerances(end),
        "warnings": " ".join(text for text in path.warnings if text not in about_optimum) or None,
        "repeats": 1,
    }
    errors = zip(reference.t, *reference.errors(path), strict=True)
    return Measurement(run, [{"t": t, "state_error": u, "multiplier_error": m} for t, u, m in errors], _steps(end))


def _is_constrained(solution: Solution) -> bool:
    return solution.multipliers.size > 0 or has_inequality_multipliers(solution)


def _tolerances(solution: Solution) -> Row:
    return {name: solution.options.get(name) for name in TOLERANCES}


def _repeat(task: Task, trial: Trial) -> float:
    solution = task.solve(trial.method, trial.rtol)
    return solution.stats.seconds if solution.status == "finished" else np.inf


def _reason(solution: Solution) -> str:
    if solution.status != "budget":
        return solution.message
    return (
        f"Reached only t = {solution.t[-1]:.3g}, after {solution.stats.steps:,} steps, "
        f"in the {solution.options['budget_seconds']:g} s allowed."
    )


def _steps(solution: Solution) -> list[Row]:
    t, drift = solution.history.t, solution.history.drift
    count = len(t) - 1
    # Half are spaced geometrically, so that a thinned run still shows its start on a logarithmic axis.
    spaced = [space(1, max(count, 1), _MOST_STEPS // 2) for space in (np.linspace, np.geomspace)]
    listed = np.arange(1, count + 1) if count <= _MOST_STEPS else np.unique(np.rint(spaced).astype(int))
    constrained = _is_constrained(solution)
    return [
        {"step": int(i), "t": t[i], "step_size": t[i] - t[i - 1], "drift": drift[i] if constrained else None}
        for i in listed
    ]
