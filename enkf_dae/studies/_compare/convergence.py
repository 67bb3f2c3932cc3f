"""The orders at which methods with fixed steps, and the discrete filter, approach the continuous flow."""

from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from contextlib import nullcontext
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ... import IMEX, Problem, Solution, iterate, solve
from ..._basics import EPS, INDEPENDENT, Array, checks
from ..._basics.run_checks import LARGEST_RTOL, SMALLEST_RTOL, TOLERANCE_STEP
from .._core import (
    Dynamics,
    FlowOptions,
    Method,
    as_method,
    flow_options,
    has_fixed_steps,
    has_inequalities,
    label,
    make_flow,
    quietly,
    require_response,
    steps_of,
    with_options,
    with_steps,
)
from .._shared.given_values import Values, are_values, values_of
from .._shared.sweep import levels, sweep
from .._shared.table import Report, Table
from .orders import LEAST_ORDER, NO_CONVERGENCE
from .reference import drift_rounding, every_multiplier
from .theory import expected_orders
from .trials import is_papers


class Case(NamedTuple):
    """One run. The filter has no `method`, and `steps` is None for IMEX's adaptive step."""

    scheme: str
    step: float
    steps: int | None
    method: Method | None


#: Long enough for the flow to bend, and short enough for 40 equal steps to resolve its start.
_DEFAULT_TIME_SCALES = 10
#: The reference's error is never taken to be below a few rounding errors.
_LEAST_ERROR = 10 * EPS
#: An order is given only for errors this many times the reference's own.
_CLEARANCE = 30
#: The projected flow comes from IMEX with steps this many times shorter than the shortest.
_FINER = (4, 8, 16)
#: The numbers of steps that show first order.
_STEPS = (40, 80, 160, 320)
#: With more, a method of high order would have nothing but rounding error.
_FEWER_STEPS = (10, 20, 40, 80)
#: The reference's tolerance for first order. Other methods get the tightest.
_RTOL = 1e-9
#: The columns of each error, and of its order since the row before.
MEASURES = {
    "state": ("error", "order"),
    "multiplier": ("multiplier_error", "multiplier_order"),
    "drift": ("drift", "drift_order"),
}
_LENGTHS = ("steps", "dt", "step_fraction", "max_steps")
BELOW_ROUNDING = "below rounding"


def convergence(
    problem: Problem,
    ensemble: ArrayLike,
    t_final: float | None = None,
    *,
    methods: Sequence[Any] | Mapping[str, Any] | None = None,
    steps: Sequence[int] | None = _STEPS,
    step_fractions: Sequence[float] | None = None,
    dynamics: Dynamics | None = None,
    inflation: float | Callable[[float], float] = 0.0,
    inflation_std: ArrayLike | None = None,
    reference: Any = None,
    method: str | Method | type | None = None,
    rtol: float = _RTOL,
    executor: Executor | None = None,
) -> Report:
    """Measure the orders of methods with fixed steps: in the members, in the multipliers and in the drift.

    By default these are the paper's IMEX and the scaled discrete filter.

    With inequalities or bounds the limit of those two is the projected flow, which `solve` does not follow. The
    reference is then IMEX itself, extrapolated from steps 8 and 16 times shorter than the shortest. Its
    ``reference_error`` is the change from 4 and 8 times, and ``gap_to_flow`` is its distance from `solve`'s result.

    Parameters
    ----------
    problem, ensemble, dynamics, inflation, inflation_std
        As in `solve`. The filter is left out, unless the flow is the paper's without inflation.
    t_final : float, optional
        The time at which the ensembles are compared. The default is ten times the initial time scale
        ``1 / (2 ρ(C GᵀΓG))``. Equal steps show their order only once they are shorter than that scale.
    methods : list or dict, optional
        `RungeKutta`, `BDF`, `IMEX`, an integrator of your own that has the option `steps`, or a function that returns a
        method for a number of steps. A dict gives them labels. Their own number or length of steps is replaced.
    steps : sequence of int or None, optional
        Numbers of equal steps. With `methods` the default is 10, 20, 40 and 80.
    step_fractions : sequence of float, optional
        Fractions of the paper's adaptive step, for the scheme ``"imex_adaptive"``. Use these, with
        ``steps=None``, for a long run.
    method, rtol : optional
        The error-controlled method of the reference solution, and its tolerance. The default is 1e-9, or with
        `methods` 1e-13.
    reference : optional
        Values in the place of that solution, as in `work_precision`.
    executor : concurrent.futures.Executor, optional
        Runs several cases at once.

    Returns
    -------
    Report
        The table ``"errors"`` has a row for each run: ``scheme``, ``step`` (the mean Δt, or the fraction), ``steps``,
        ``halvings``, ``status`` and any ``reason``; the relative ``error`` and ``multiplier_error`` in the Frobenius
        norm, and the largest ``drift`` of any step; and their ``order``, ``multiplier_order`` and ``drift_order`` since
        the row before. There is no order where either run failed or halved a step, or where the error is near the
        reference's own or near rounding.

        The table ``"orders"``, which is the main one with `methods`, has a row for each scheme: the orders in the
        ``state``, the ``multiplier`` and the ``drift`` between the two finest runs that have one, and ``state_theory``
        and ``multiplier_theory`` where they are known. In the place of an order it may say "no convergence" or "below
        rounding". The summary has each scheme's order in the state, such as ``imex_order``, and ``reference_error``,
        the change in the reference when its tolerance is ten times looser.

    Raises
    ------
    IntegrationError
        If the reference fails. A failed scheme is only recorded.
    """
    options = flow_options(dynamics, inflation, inflation_std)
    checks.executor(executor)
    flow = make_flow(problem, ensemble, **options)
    end = _DEFAULT_TIME_SCALES * flow.tau if t_final is None else checks.number(t_final, "t_final")
    cases = _cases(methods, _FEWER_STEPS if methods is not None and steps is _STEPS else steps, step_fractions, end)
    cases = [case for case in cases if case.method is not None or not flow.may_be_stiff]
    run = partial(solve, problem, ensemble, end, **options)
    if reference is not None:
        if not are_values(reference) or not (method is None and rtol is _RTOL):
            raise ValueError("reference takes values, in the place of a run by method at rtol. Give one or the other.")
        limit = _given_limit(values_of(reference, flow, end, np.array([end]), np.array([end])))
    else:
        tight = SMALLEST_RTOL if methods is not None and rtol is _RTOL else checks.number(rtol, "rtol")
        integrator = as_method("dop853" if method is None and methods is not None and not flow.may_be_stiff else method)
        require_response(integrator, problem, ensemble, end, tight, options)
        limit = _flow_limit(run, integrator, tight)
        if has_inequalities(problem) and all(case.method is None or is_papers(case.method) for case in cases):
            limit = _projected_limit(run, cases[-1], limit)
    rows = sweep(partial(_run, problem, ensemble, end, options, limit), cases, executor)
    floors = {
        "state": _CLEARANCE * max(limit.facts["reference_error"] or 0.0, _LEAST_ERROR),
        "multiplier": _CLEARANCE * max(limit.multiplier_error or 0.0, _LEAST_ERROR),
        "drift": _CLEARANCE * drift_rounding(flow),
    }
    for coarse, fine in zip([None, *rows], rows, strict=False):
        for name, (error, order) in MEASURES.items():
            fine[order] = None if coarse is None else _order(coarse, fine, error, floors[name])
    errors, schemes = Table(rows), {case.scheme: case.method for case in cases}
    orders = Table(_order_row(errors.where(scheme=name), one, floors) for name, one in schemes.items())
    numbers = {f"{row['scheme']}_order": None if isinstance(row["state"], str) else row["state"] for row in orders}
    tables = {"errors": errors, "orders": orders} if methods is None else {"orders": orders, "errors": errors}
    return Report(f"Convergence to the {limit.name} flow", {"t_final": end, **limit.facts, **numbers}, tables)


class _Limit(NamedTuple):
    name: str
    members: Array
    multipliers: Array
    facts: dict[str, Any]
    multiplier_error: float | None = None


def _given_limit(given: Values) -> _Limit:
    facts = given.facts() | {"reference_error": given.least_error}
    return _Limit("continuous", given.members[-1], given.multipliers[-1], facts, given.least_error)


def _flow_limit(run: Callable[..., Solution], method: Method, rtol: float) -> _Limit:
    with quietly() if rtol <= SMALLEST_RTOL else nullcontext():
        exact, rough = (run(method=method, rtol=tol) for tol in (rtol, min(TOLERANCE_STEP * rtol, LARGEST_RTOL)))
    facts = {"reference": method.name, "reference_local_rtol": exact.options["local_rtol"]}
    facts["reference_error"] = _distance(rough.ensemble[-1], exact.ensemble[-1])
    multipliers, others = (every_multiplier(one)[-1] for one in (exact, rough))
    return _Limit("continuous", exact.ensemble[-1], multipliers, facts, _distance(others, multipliers))


def _projected_limit(run: Callable[..., Solution], finest: Case, flow: _Limit) -> _Limit:
    option = "step_fraction" if finest.steps is None else "dt"
    runs = [run(method=IMEX(**{option: finest.step / n})) for n in _FINER]  # type: ignore[arg-type]
    rough, members = (2 * fine.ensemble[-1] - coarse.ensemble[-1] for coarse, fine in pairwise(runs))
    facts = {
        "reference": "imex, extrapolated",
        "reference_error": _distance(rough, members),
        "gap_to_flow": _distance(members, flow.members),
    }
    return _Limit("projected", members, every_multiplier(runs[-1])[-1], facts)


def _cases(methods: Any, steps: Sequence[int] | None, step_fractions: Sequence[float] | None, end: float) -> list[Case]:
    """List each scheme's runs from coarse to fine."""
    if steps is None and (step_fractions is None or methods is not None):
        raise ValueError("steps is None, so there is nothing to run. Give steps, or step_fractions without methods.")
    counts = [] if steps is None else levels(steps, "steps", checks.integer)
    fractions = [] if step_fractions is None else levels(step_fractions, "step_fractions", checks.number)
    schemes = {"imex": IMEX(), "filter": None} if methods is None else _labelled(methods)
    equal = [Case(name, end / n, n, _with_count(one, n, end)) for name, one in schemes.items() for n in counts]
    return equal + [Case("imex_adaptive", share, None, IMEX(step_fraction=share)) for share in reversed(fractions)]


def _labelled(methods: Any) -> dict[str, Any]:
    def is_maker(one: Any) -> bool:
        return callable(one) and not isinstance(one, Method | type)

    named = isinstance(methods, Mapping)
    given = methods.values() if named else methods if isinstance(methods, list | tuple) else [methods]
    schemes: list[Any] = [one if is_maker(one) else as_method(one) for one in given]
    names = (
        list(map(str, methods))
        if named
        else [label(as_method(one(1)) if is_maker(one) else one, _LENGTHS) for one in schemes]
    )
    if not names or len(set(names)) < len(names):
        raise ValueError(f"methods must hold at least one, and none twice, but are {names}. A dict gives them labels.")
    return dict(zip(names, schemes, strict=True))


def _with_count(scheme: Any, count: int, end: float) -> Method | None:
    if isinstance(scheme, IMEX):
        return with_options(scheme, dt=end / count, step_fraction=None)
    if not isinstance(scheme, Method):
        return scheme and as_method(scheme(count))
    if not steps_of(scheme):
        raise ValueError(
            f"Method {scheme.name!r} has no option steps. Give a function that makes it for a number of steps, or "
            "measure an adaptive one with work_precision."
        )
    return with_steps(scheme if has_fixed_steps(scheme) else with_options(scheme, controls_error=False), count)


def _run(problem: Problem, ensemble: ArrayLike, end: float, options: FlowOptions, limit: _Limit, case: Case) -> dict:
    with quietly() if case.method is not None and not is_papers(case.method) else nullcontext():
        if case.method is None:
            run = iterate(
                problem, ensemble, case.steps or 0, case.step, keep_every=case.steps or 0, on_failure="return"
            )
        else:
            run = solve(problem, ensemble, end, method=case.method, on_failure="return", **options)
    multipliers = every_multiplier(run)[-1][:, : limit.multipliers.shape[1]]
    return {
        "scheme": case.scheme,
        "step": case.step,
        "steps": run.stats.steps,
        "halvings": run.stats.halvings,
        "status": run.status,
        "error": _distance(run.ensemble[-1], limit.members) if run.success else None,
        "multiplier_error": _distance(multipliers, limit.multipliers) if run.success else None,
        "order": None,
        "multiplier_order": None,
        "drift": run.history.drift.max() if run.success and run.multipliers.size else None,
        "drift_order": None,
        "reason": None if run.success else run.message,
    }


def _distance(value: Array, exact: Array) -> float | None:
    usable = exact.any() and np.isfinite(exact).all()
    return float(np.linalg.norm(value - exact) / np.linalg.norm(exact)) if usable else None


def _order(coarse: dict[str, Any], fine: dict[str, Any], error: str, floor: float) -> float | None:
    if coarse["scheme"] != fine["scheme"]:
        return None
    if any(row["halvings"] or row[error] is None or not floor < row[error] < np.inf for row in (coarse, fine)):
        return None
    order = float(np.log(coarse[error] / fine[error]) / np.log(coarse["step"] / fine["step"]))
    # A small error that no longer falls is rounding, which grows with the number of steps.
    return None if order < LEAST_ORDER and fine[error] < INDEPENDENT else order


def _order_row(runs: Table, method: Method | None, floors: dict[str, float]) -> dict[str, Any]:
    expected = (1, 1) if method is None else expected_orders(method)
    row: dict[str, Any] = {"scheme": runs.rows[0]["scheme"]}
    for (name, (error, order)), theory in zip(MEASURES.items(), [*expected, None], strict=True):
        known, finest = [run[order] for run in runs if run[order] is not None], runs.rows[-1][error]
        if known:
            row[name] = NO_CONVERGENCE if known[-1] < LEAST_ORDER else known[-1]
        else:
            row[name] = BELOW_ROUNDING if finest is not None and finest <= min(floors[name], INDEPENDENT) else None
        row |= {} if name == "drift" else {f"{name}_theory": theory}
    return row
