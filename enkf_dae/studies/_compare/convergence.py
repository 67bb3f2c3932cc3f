"""The order at which the paper's two discrete schemes approach the continuous flow."""

from collections.abc import Sequence
from concurrent.futures import Executor
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ... import IMEX, Problem, Solution, iterate, solve
from ..._basics import EPS, Array, checks
from ..._basics.run_checks import LARGEST_RTOL, TOLERANCE_STEP
from .._core import Method, as_method, has_inequalities, make_flow, require_response
from .._shared.sweep import levels, sweep
from .._shared.table import Report, Table
from .reference import every_multiplier

#: A scheme, with its number of steps or its step fraction.
Case = tuple[str, Any]

#: Long enough for the flow to bend, and short enough for 40 equal steps to resolve its start.
_DEFAULT_TIME_SCALES = 10
#: The reference's error is never taken to be below a few rounding errors.
_LEAST_ERROR = 10 * EPS
#: An order is given only for errors this many times the reference's own.
_CLEARANCE = 30
#: The projected flow comes from IMEX with steps this many times shorter than the shortest.
_FINER = (4, 8, 16)


def convergence(
    problem: Problem,
    ensemble: ArrayLike,
    t_final: float | None = None,
    *,
    steps: Sequence[int] | None = (40, 80, 160, 320),
    step_fractions: Sequence[float] | None = None,
    method: str | Method | type | None = None,
    rtol: float = 1e-9,
    executor: Executor | None = None,
) -> Report:
    """Measure the order at which IMEX and the scaled discrete filter converge to the continuous flow.

    With inequalities or bounds their limit is the projected flow, which `solve` does not follow. The reference is
    then IMEX itself, extrapolated from steps 8 and 16 times shorter than the shortest. Its ``reference_error`` is the
    change from 4 and 8 times, and ``gap_to_flow`` in the summary is its distance from the result of `solve`.

    Parameters
    ----------
    problem, ensemble
        As in `solve`.
    t_final : float, optional
        The time at which the ensembles are compared. The default is ten times the initial time scale
        ``1 / (2 ρ(C GᵀΓG))``. Equal steps show their order only once they are shorter than that scale.
    steps : sequence of int or None, optional
        Numbers of equal steps, for the schemes ``"imex"`` and ``"filter"``.
    step_fractions : sequence of float, optional
        Fractions of the paper's adaptive step, for the scheme ``"imex_adaptive"``. Use these, with
        ``steps=None``, for a long run.
    method, rtol : optional
        The error-controlled method of the reference solution, and its tolerance.
    executor : concurrent.futures.Executor, optional
        Runs several cases at once.

    Returns
    -------
    Report
        The table ``"errors"`` has a row for each run: ``scheme``, ``step`` (Δt, or the fraction), ``steps``,
        ``halvings``, ``status``, the relative ``error`` and ``multiplier_error`` in the Frobenius norm, and the
        ``order`` of the error since the row before. There is no order where either run failed or halved a step,
        or where the error is near the reference's own. The summary has each scheme's order between its two
        finest runs, such as ``imex_order``, and ``reference_error``, the change in the reference when its
        tolerance is ten times looser.

    Raises
    ------
    IntegrationError
        If the reference fails. A failed scheme is only recorded.
    """
    cases, integrator, rtol = _cases(steps, step_fractions), as_method(method), checks.number(rtol, "rtol")
    checks.executor(executor)
    end = (
        _DEFAULT_TIME_SCALES * make_flow(problem, ensemble).tau
        if t_final is None
        else checks.number(t_final, "t_final")
    )
    require_response(integrator, problem, ensemble, end, rtol)
    limit = _flow_limit(problem, ensemble, end, integrator, rtol)
    if has_inequalities(problem):
        limit = _projected_limit(problem, ensemble, end, cases, limit)
    rows = sweep(partial(_run, problem, ensemble, end, limit.members, limit.multipliers), cases, executor)
    floor = _CLEARANCE * max(limit.facts["reference_error"] or 0.0, _LEAST_ERROR)
    for coarse, fine in zip([None, *rows], rows, strict=False):
        fine["order"] = None if coarse is None else _order(coarse, fine, floor)
    orders = {f"{row['scheme']}_order": row["order"] for row in rows}
    summary = {"t_final": end, **limit.facts, **orders}
    return Report(f"Convergence to the {limit.name} flow", summary, {"errors": Table(rows)})


class _Limit(NamedTuple):
    name: str
    members: Array
    multipliers: Array
    facts: dict[str, Any]


def _flow_limit(problem: Problem, ensemble: ArrayLike, end: float, method: Method, rtol: float) -> _Limit:
    exact, rough = (
        solve(problem, ensemble, end, method=method, rtol=tol)
        for tol in (rtol, min(TOLERANCE_STEP * rtol, LARGEST_RTOL))
    )
    facts = {"reference": method.name, "reference_local_rtol": exact.options["local_rtol"]}
    facts["reference_error"] = _distance(rough.ensemble[-1], exact.ensemble[-1])
    return _Limit("continuous", exact.ensemble[-1], exact.multipliers[-1], facts)


def _projected_limit(problem: Problem, ensemble: ArrayLike, end: float, cases: list[Case], flow: _Limit) -> _Limit:
    scheme, level = cases[-1]
    methods = [IMEX(step_fraction=level / n) if scheme == "imex_adaptive" else IMEX(dt=end / level / n) for n in _FINER]
    runs = [solve(problem, ensemble, end, method=method) for method in methods]
    rough, members = (2 * fine.ensemble[-1] - coarse.ensemble[-1] for coarse, fine in pairwise(runs))
    facts = {
        "reference": "imex, extrapolated",
        "reference_error": _distance(rough, members),
        "gap_to_flow": _distance(members, flow.members),
    }
    return _Limit("projected", members, every_multiplier(runs[-1])[-1], facts)


def _cases(steps: Sequence[int] | None, step_fractions: Sequence[float] | None) -> list[Case]:
    """List each scheme's runs from coarse to fine."""
    if steps is None and step_fractions is None:
        raise ValueError("steps and step_fractions are both None, so there is nothing to run. Give one of them.")
    counts = [] if steps is None else levels(steps, "steps", checks.integer)
    fractions = [] if step_fractions is None else levels(step_fractions, "step_fractions", checks.number)
    equal: list[Case] = [(scheme, count) for scheme in ("imex", "filter") for count in counts]
    return equal + [("imex_adaptive", fraction) for fraction in reversed(fractions)]


def _run(problem: Problem, ensemble: ArrayLike, end: float, members: Array, multipliers: Array, case: Case) -> dict:
    scheme, level = case
    step = level if scheme == "imex_adaptive" else end / level
    run: Solution
    if scheme == "filter":
        run = iterate(problem, ensemble, level, step, keep_every=level, on_failure="return")
    else:
        method = IMEX(dt=step) if scheme == "imex" else IMEX(step_fraction=step)
        run = solve(problem, ensemble, end, method=method, on_failure="return")
    return {
        "scheme": scheme,
        "step": step,
        "steps": run.stats.steps,
        "halvings": run.stats.halvings,
        "status": run.status,
        "error": _distance(run.ensemble[-1], members) if run.success else None,
        "multiplier_error": _distance(every_multiplier(run)[-1], multipliers) if run.success else None,
    }


def _distance(value: Array, exact: Array) -> float | None:
    return float(np.linalg.norm(value - exact) / np.linalg.norm(exact)) if exact.any() else None


def _order(coarse: dict[str, Any], fine: dict[str, Any], floor: float) -> float | None:
    if coarse["scheme"] != fine["scheme"]:
        return None
    if any(row["halvings"] or row["error"] is None or not floor < row["error"] < np.inf for row in (coarse, fine)):
        return None
    return float(np.log(coarse["error"] / fine["error"]) / np.log(coarse["step"] / fine["step"]))
