"""The paper's kinetic equation, solved along its characteristics."""

import math
from collections.abc import Callable, Sequence
from concurrent.futures import Executor

from numpy.typing import ArrayLike

from ... import Problem, StepInfo, solve
from ..._basics import Array
from .._core import Dynamics, Method, Rule, require_equalities
from .._shared.table import Report, Table

#: A spread that has grown by this factor may be about to become infinite.
_GROWTH = 100.0
#: It is, if it rises faster than this power of t. Exponential growth would have overflowed, and integrators stall.
_STEEPNESS = 1e6


def kinetic_equation(
    problem: Problem,
    ensemble: ArrayLike,
    t_final: float,
    *,
    multipliers: ArrayLike | None = None,
    dynamics: Dynamics | None = None,
    inflation: float | Callable[[float], float] = 0.0,
    inflation_std: ArrayLike | None = None,
    method: str | Method | type | None = None,
    rtol: float | None = None,
    stop: Rule | Sequence[Rule] | None = None,
    executor: Executor | None = None,
) -> Report:
    """Solve the paper's kinetic equation for f(t, u, λ), and report how far ``∫ A f`` strays from zero.

    The equation has no flux in λ. So each member is a characteristic that keeps its multiplier, and nothing
    is left to enforce the constraint. Negative multipliers can drive the spread to infinity in finite time.

    Parameters
    ----------
    problem : Problem
        With at least one constraint.
    ensemble : (J, d) array
        The atoms of f at t = 0. They must be feasible unless `multipliers` is given.
    t_final : float
    multipliers : (J, m) array, optional
        The multiplier that each member carries. The default is that of the constrained flow at t = 0.
    dynamics, inflation, inflation_std, method, rtol, stop, executor : optional
        As in `solve`. Method "imex" does not apply. Members that escape without blowing up can force very
        short steps, so a `Budget` is useful.

    Returns
    -------
    Report
        The table ``"history"`` has ``t``, ``defect``, ``violation``, ``spread`` and ``misfit`` at every step.
        The defect is the largest entry of ``|∫ A f|``, and the violation the largest ``|A(u_j)|``. The summary
        has ``status``, ``t_reached``, ``largest_defect``, ``final_defect``, ``spread_growth`` and ``message``.
        The status is ``blow_up`` if the spread grows without bound; the run then ends about a millionth of t
        short of the singularity. Otherwise it is that of the `Solution`. A failed run does not raise.
    """
    require_equalities(problem, "kinetic_equation")
    if not problem.constraints:
        raise ValueError("problem has no constraint, so the kinetic equation has no defect. Use large_ensemble_limit.")
    if isinstance(multipliers, str):
        raise TypeError("multipliers must be a (J, m) array, or None to carry those of the start.")
    watch = _Watch(problem)
    run = solve(
        problem,
        ensemble,
        t_final,
        multipliers="frozen" if multipliers is None else multipliers,
        dynamics=dynamics,
        inflation=inflation,
        inflation_std=inflation_std,
        method=method,
        rtol=rtol,
        stop=stop,
        callback=watch,
        executor=executor,
        on_failure="return",
    )
    rows = [watch.row(0.0, run.ensemble[0], run.history.spread[0], run.history.misfit[0]), *watch.rows]
    table, status, message = Table(rows), run.status, run.message
    if status == "callback":
        status, message = "blow_up", f"The spread grows without bound at t = {run.t[-1]:.4g}."
    summary = {
        "status": status,
        "t_reached": float(run.t[-1]),
        "largest_defect": float(table["defect"].max()),
        "final_defect": rows[-1]["defect"],
        "spread_growth": rows[-1]["spread"] / rows[0]["spread"],
        "message": message,
    }
    return Report("Kinetic equation along characteristics", summary, {"history": table})


class _Watch:
    """A callback that records the defect, and stops the run just short of a singularity."""

    def __init__(self, problem: Problem) -> None:
        self._problem, self._least = problem, math.inf
        self.rows: list[dict[str, float]] = []

    def __call__(self, step: StepInfo) -> bool:
        self.rows.append(self.row(step.t, step.ensemble, step.spread, step.misfit))
        self._least = min(self._least, step.spread)
        if not step.spread > _GROWTH * self._least > 0:
            return False
        before = self.rows[-2]
        return (step.spread / before["spread"]) ** (1 / _STEEPNESS) > step.t / before["t"]

    def row(self, t: float, members: Array, spread: float, misfit: float) -> dict[str, float]:
        values = self._problem.constraint_values(members)
        return {
            "t": t,
            "defect": float(abs(values.mean(axis=0)).max()),
            "violation": float(abs(values).max()),
            "spread": float(spread),
            "misfit": float(misfit),
        }
