"""How fast the spread, the misfit and the KKT residual fall under a flow."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .. import Problem, Solution, solve
from .._basics import LASTING, MEMBER_ROUNDING, TINY, Array, checks
from .._basics.run_checks import TOLERANCE_STEP, checked_rtol
from ._core import (
    Dynamics,
    FlowOptions,
    Method,
    flow_name,
    flow_options,
    make_flow,
    notes_of,
    quietly,
)
from ._shared.table import Report, Table

QUANTITIES = ("spread", "misfit", "kkt_residual")
#: A value counts from this multiple of its error, when its logarithm is right to a few percent.
_CLEAR = 30.0
#: The times in a decade. An exponential reaches the error within one, and needs several there.
_PER_DECADE = 16
#: The first is this share of the initial time scale, before anything has fallen.
_EARLIEST = 0.1
#: The fit covers this factor in t, up to the last time that counts.
_WINDOW = 4.0
#: Fewer times than this cannot tell two laws apart.
_LEAST_TIMES = 5
#: A quantity that changes by a smaller power of t is taken as constant.
_LEAST_EXPONENT = 0.05
#: A rate has settled if those of the window's two halves agree to this share.
_SETTLED = 0.1


def decay(
    problem: Problem,
    ensemble: ArrayLike,
    t_final: float,
    *,
    dynamics: Dynamics | Mapping[str, Dynamics | None] | None = None,
    inflation: float | Callable[[float], float] = 0.0,
    inflation_std: ArrayLike | None = None,
    method: str | Method | type | None = None,
    rtol: float = 1e-8,
) -> Report:
    """Fit the rates at which the spread, the misfit and the KKT residual decay, for one flow or several.

    Each is fitted as ``c tᵖ`` and as ``c exp(-a t)``, and the better law is reported. The fit covers the last factor of
    four in t over which the quantity is 30 times its error, which is the change under a tenfold looser tolerance.

    The spread is the mean of ``‖u_j - mean‖²``, and the KKT residual the root mean square over the members. The misfit
    tends to a limit that is not known, so its ``|d misfit / d log t|`` is fitted, which has the rate of the excess.

    Parameters
    ----------
    problem, ensemble, t_final, inflation, inflation_std, method, rtol
        As in `solve`.
    dynamics : flows.Dynamics, or a dict of them by name, optional
        None stands for the paper's flow.

    Returns
    -------
    Report
        The table ``rates`` has a row for each `flow` and `quantity`. Its `law` is "algebraic", "exponential",
        "constant" (a power below 0.05) or "unresolved";
        `rate` is p or -a, so negative for a decay; `first` and `last` bound the times of
        the fit; and `settled` says whether both halves of those give the same rate to 10%. If not, run for longer.
        The table ``times`` has each `value`, its `error`, whether it is `resolved`, and the `fitted` law.

    Raises
    ------
    IntegrationError
        If a run fails.
    """
    t_final, rtol = checks.number(t_final, "t_final"), checked_rtol(rtol)
    flows = dynamics if isinstance(dynamics, Mapping) else {None: dynamics}
    if not flows:
        raise ValueError("dynamics names no flow.")
    rates, rows, caveats = [], [], []
    for given, flow in flows.items():
        options = flow_options(flow, inflation, inflation_std)
        name = str(given) if given is not None else flow_name(options) or ("inflated" if inflation else "plain")
        fine, coarse = _runs(problem, ensemble, t_final, options, method, rtol)
        caveats += [f"{name}: {text}" for code, text in notes_of(fine).caveats if code in LASTING]
        for quantity, (t, values, rounding), (_, others, _) in zip(
            QUANTITIES, _curves(problem, fine), _curves(problem, coarse), strict=True
        ):
            # Two errors may cross by chance, so each counts as no smaller than its neighbours.
            gaps = np.pad(np.abs(values - others), 1, "edge")
            errors = np.maximum.reduce([gaps[:-2], gaps[1:-1], gaps[2:]]) + rounding
            resolved = values > _CLEAR * errors
            fit, fitted = _fit(t, values, resolved)
            rates.append({"flow": name, "quantity": quantity, **fit})
            columns = {"t": t, "value": values, "error": errors, "resolved": resolved, "fitted": fitted}
            rows += [
                {"flow": name, "quantity": quantity, **dict(zip(columns, row, strict=True))}
                for row in zip(*columns.values(), strict=True)
            ]
    summary: dict[str, Any] = {"t_final": t_final, "rtol": rtol} | ({"caveats": " ".join(caveats)} if caveats else {})
    return Report("Rates of decay", summary, {"rates": Table(rates), "times": Table(rows)})


def _runs(
    problem: Problem, ensemble: Any, t_final: float, options: FlowOptions, method: Any, rtol: float
) -> Iterator[Solution]:
    earliest = _EARLIEST * min(make_flow(problem, ensemble, **options).tau, t_final)
    times = np.append(0.0, np.geomspace(earliest, t_final, int(_PER_DECADE * np.log10(t_final / earliest)) + 1))
    for tolerance in (rtol, TOLERANCE_STEP * rtol):
        with quietly():
            run = solve(problem, ensemble, t_final, method=method, rtol=tolerance, t_eval=times, **options)
        yield run


def _curves(problem: Problem, run: Solution) -> Iterator[tuple[Array, Array, Array]]:
    """Yield each quantity's times, its values, and what the members' rounding error does to them."""
    t, blur = run.t[1:], MEMBER_ROUNDING * np.linalg.norm(run.ensemble[1:], axis=2).max(axis=1)
    yield t, run.spread[1:], blur * (2 * np.sqrt(run.spread[1:]) + blur)
    steps, misfit = np.diff(np.log(t)), run.misfit[1:]
    yield np.sqrt(t[1:] * t[:-1]), np.abs(np.diff(misfit)) / steps, MEMBER_ROUNDING * misfit[1:] / steps
    residuals = np.sqrt(np.mean(run.kkt_residual(problem) ** 2, axis=1))
    yield t, residuals[1:], blur * residuals[0] / np.sqrt(run.spread[0] + TINY)


def _fit(t: Array, values: Array, resolved: np.ndarray) -> tuple[dict[str, Any], Array]:
    """Return the row of the table, and the law's values, which are NaN outside its window."""
    fitted = np.full(len(t), np.nan)
    # A lone value that seems to be resolved is an accident.
    runs = np.convolve(resolved, np.ones(_LEAST_TIMES), "valid") == _LEAST_TIMES
    if len(t) < _LEAST_TIMES or not runs.any():
        return {"law": "unresolved", "rate": None, "first": None, "last": None, "settled": False}, fitted
    last = t[np.flatnonzero(runs)[-1] + _LEAST_TIMES - 1]
    window = resolved & (t <= last) & (t >= last / _WINDOW)
    logs, clocks = np.log(values[window]), {"algebraic": np.log(t[window]), "exponential": t[window] / last}
    lines = {law: np.polyfit(clock, logs, 1) for law, clock in clocks.items()}
    law = min(lines, key=lambda law: float(np.linalg.norm(np.polyval(lines[law], clocks[law]) - logs)))
    span = {"first": t[window][0], "last": last}
    if np.ptp(logs) < _LEAST_EXPONENT * np.ptp(clocks["algebraic"]):
        return {"law": "constant", "rate": None, **span, "settled": True}, fitted
    clock, half = clocks[law], len(logs) // 2
    early, late = (np.polyfit(clock[part], logs[part], 1)[0] for part in (slice(half + 1), slice(half, None)))
    fitted[window], slope = np.exp(np.polyval(lines[law], clock)), lines[law][0]
    rate = slope if law == "algebraic" else slope / last
    return {"law": law, "rate": rate, **span, "settled": abs(early - late) <= _SETTLED * abs(slope)}, fitted
