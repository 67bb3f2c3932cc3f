"""The paper's Gronwall bound, with its constants estimated along the run, beside the measured error."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ... import IntegrationError, Problem, Solution, solve
from ..._basics import checks
from ..._basics.checks import Array
from ..._basics.rounding import EPS
from ..._basics.run_checks import GRID_NOISE, SMALLEST_RTOL, TOLERANCE_STEP
from .._core import Flow, Integrator, linearize, make_flow, with_options
from .._shared.linearized import require_dense
from .._shared.table import Report, Table
from .solve import Delta, Perturbed, active_multipliers, dae_method, points

#: The times at which the constants are estimated, and the samples of δ between two output times.
_ESTIMATES, _SAMPLES = 12, 64
#: A measured error is uncertain by this many times its change when the tolerance is tightened tenfold.
_SAFETY = 3.0
#: The rounding error of a saved state, relative to its norm.
_ROUNDING = 30 * EPS
#: The first time, as a share of that in which the bound's exponential grows by e.
_EARLIEST = 1e-2
_PARTS = ("verdict", "error", "bound")


def gronwall_bound(
    problem: Problem,
    ensemble: ArrayLike,
    t_final: float,
    *,
    delta1: Delta = None,
    delta2: Delta = None,
    start: ArrayLike | None = None,
    formulation: str | None = None,
    method: str | Integrator = "ida",
    rtol: float = 1e-8,
    t_eval: ArrayLike | None = None,
    inflation: float = 0.0,
) -> Report:
    """Compare the errors that a perturbation causes with the paper's bounds on them::

        ‖Δu(t)‖ ≤ (‖Δu(0)‖ + t (L₁ L₂ max‖δ₂‖ + max‖δ₁‖)) exp(L₁ (1 + L₂) t)
        ‖Δλ(t)‖ ≤ L₂ (‖Δu(t)‖ + ‖δ₂(t)‖)

    Norms are Euclidean over the whole ensemble, because the covariance couples the members. The paper's
    T is taken to be t, which gives its sharpest bound.

    Parameters
    ----------
    problem, ensemble, t_final, delta1, delta2, start, formulation, method, rtol, inflation
        As in `solve_perturbed`. At least one of `delta1`, `delta2` and `start` is needed.
    t_eval : (n,) array, optional
        The times to compare at, besides 0 and `t_final`. The default is 100 even ones, and 40 in
        geometric progression from before the exponential starts to grow.

    Returns
    -------
    Report
        The summary says in words where each bound holds. The table ``verdicts`` counts the times of
        each verdict, with the largest `error_over_bound` among them. The table ``times`` has the constants
        `L1` and `L2`, and the `error`, `uncertainty`, `bound` and `verdict` of the `state` and of the
        `multiplier`, as in `state_bound`. A bound that overflows is None, but `state_bound_log10` keeps
        its size. `members_over_bound` counts those that break the bound when it is read for each member
        alone, as the paper words it. The verdicts are:

        ``holds``, ``violated``
            The error is below, or above, the bound by more than its uncertainty.
        ``vacuous``
            The bound holds, but exceeds the initial spread of the ensemble (or the largest size of the
            multipliers), so it says nothing.
        ``unresolved``
            Error and bound are equal to within the uncertainty.

    Raises
    ------
    ValueError
        If the system has more than 1,500 unknowns.
    IntegrationError
        If a run fails.

    Notes
    -----
    L₁ is the larger 2-norm of ∂f/∂u and ∂f/∂λ, and L₂ that of the derivatives of λ by u and by δ₂. Each is
    the largest up to t, over twelve times on both runs, so it is an estimate and not a proof. The
    equation ``A + δ₂ = 0`` of "index2" and "ggl" does not determine λ, so the paper's L₂ does not exist
    for them, and that of ``N f + δ₂ = 0`` stands in.
    """
    if delta1 is None and delta2 is None and start is None:
        raise ValueError("There is no perturbation to bound; give delta1, delta2 or start.")
    system = Perturbed(problem, ensemble, dae_method(method, formulation), inflation, delta1, delta2, start)
    t_final, rtol = checks.number(t_final, "t_final"), checks.number(rtol, "rtol")
    if rtol < TOLERANCE_STEP * SMALLEST_RTOL:
        raise ValueError(f"rtol must be at least {TOLERANCE_STEP * SMALLEST_RTOL:g}, to leave room for a tighter run.")
    times = _times(system, t_final, t_eval)
    (rough, _), (fine, flow) = _runs(system, times, rtol), _runs(system, times, rtol / TOLERANCE_STEP)
    with np.errstate(all="ignore"):
        columns = _compare(system, flow, rough, fine)
    table = Table(dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True))
    quantities = ("state", "multiplier") if flow.rows.count else ("state",)
    verdicts = Table(row for quantity in quantities for row in _verdicts(table, quantity))
    summary = {
        "formulation": system.method.formulation,
        "L1": columns["L1"][-1],
        "L2": columns["L2"][-1],
        **{f"{quantity}_bound": _in_words(verdicts.where(bound=quantity)) for quantity in quantities},
        "members_over_bound": int(columns["members_over_bound"].max()),
    }
    return Report("Gronwall bound", summary, {"verdicts": verdicts, "times": table})


def _times(system: Perturbed, t_final: float, t_eval: Any) -> Array:
    with np.errstate(all="ignore"):
        flow = make_flow(system.problem, system.ensemble, inflation=system.inflation)
        require_dense(flow.first.x.size + flow.first.values.size, "The Gronwall study")
        if t_eval is not None:
            times = checks.vector(t_eval, "t_eval")
            if times.min() < 0 or times.max() > t_final * (1 + GRID_NOISE):
                raise ValueError(f"t_eval must lie between 0 and t_final = {t_final:g}.")
            return np.union1d(times[times < t_final * (1 - GRID_NOISE)], [0.0, t_final])
        first, second = _constants(flow, system.method.formulation, 0.0, flow.first.x, flow.first.multipliers())
    earliest = _EARLIEST / max(first * (1 + second), 10 / t_final)
    return np.union1d(np.geomspace(earliest, t_final / 100, 41)[:-1], np.linspace(0.0, t_final, 101))


def _runs(system: Perturbed, times: Array, rtol: float) -> tuple[tuple[Solution, Solution], Flow]:
    """Return the unperturbed and the perturbed run, and the flow of the second."""
    run = system.solve(times[-1], times, rtol)
    perturbed, flow = run.solution, run.flow
    if not perturbed.success:
        raise IntegrationError(perturbed)
    require_dense(flow.first.x.size + flow.first.values.size, "The Gronwall study, outside the span,")
    method = with_options(system.method, formulation="index1", project=True)
    plain = solve(
        system.problem, system.ensemble, times[-1], method=method, rtol=rtol, t_eval=times, inflation=system.inflation
    )
    return (plain, perturbed), flow


def _compare(
    system: Perturbed, flow: Flow, rough: tuple[Solution, Solution], fine: tuple[Solution, Solution]
) -> dict[str, Any]:
    plain, t = fine[0], fine[0].t
    first, second = _running_constants(system, flow, fine)
    gap, doubt = _gap(rough, fine, "ensemble")
    push, _ = _sizes(system.delta1, t, plain.ensemble.shape[1:])
    shift, shift_now = _sizes(system.delta2, t, plain.multipliers.shape[1:])
    # The last column is the whole ensemble, and the others are its members.
    causes = gap[0] + t[:, None] * ((first * second)[:, None] * shift + push)
    logs = np.log(causes) + (first * (1 + second) * t)[:, None]
    bounds = np.exp(logs)
    spread = float(np.linalg.norm(plain.ensemble[0] - plain.mean[0]))
    force, force_doubt = _gap(rough, fine, "multipliers")
    force_bound = second * (gap[:, -1] + shift_now)
    force_scale = np.linalg.norm(plain.multipliers, axis=(1, 2)).max()
    return {
        "t": t,
        "L1": first,
        "L2": second,
        **_judge("state", gap[:, -1], doubt, bounds[:, -1], spread),
        "state_bound_log10": logs[:, -1] / np.log(10),
        "members_over_bound": (gap - doubt[:, None] > bounds)[:, :-1].sum(axis=1),
        **_judge("multiplier", force[:, -1], force_doubt + second * doubt, force_bound, force_scale),
    }


def _norms(values: Array) -> Array:
    """Reduce (n, J, p) to the norm of each member and then of them all, (n, J + 1)."""
    each = np.linalg.norm(values, axis=2)
    return np.column_stack([each, np.linalg.norm(each, axis=1)])


def _gap(rough: tuple[Solution, Solution], fine: tuple[Solution, Solution], name: str) -> tuple[Array, Array]:
    """Return the norms (n, J + 1) of the error in an attribute of the runs, and its uncertainty (n,)."""
    coarse, error = (getattr(perturbed, name) - getattr(plain, name) for plain, perturbed in (rough, fine))
    rounding = _ROUNDING * _norms(getattr(fine[0], name))[:, -1]
    return _norms(error), np.maximum.accumulate(_SAFETY * _norms(error - coarse)[:, -1] + rounding)


def _sizes(delta: Delta, times: Array, shape: tuple[int, ...]) -> tuple[Array, Array]:
    """Return the largest norms (n, J + 1) of a perturbation up to each time, and its norm (n,) then."""
    if delta is None:
        return np.zeros((len(times), shape[0] + 1)), np.zeros(len(times))
    largest, now = [], []
    for earlier, t in zip([0.0, *times[:-1]], times, strict=True):
        norms = _norms(np.array([np.broadcast_to(delta(s), shape) for s in np.linspace(earlier, t, _SAMPLES)]))
        largest.append(norms.max(axis=0))
        now.append(norms[-1, -1])
    return np.maximum.accumulate(largest), np.array(now)


def _running_constants(system: Perturbed, flow: Flow, runs: tuple[Solution, Solution]) -> Array:
    """Return L₁ and L₂ (2, n) for ``[0, t]``, from the estimates up to the first at or after t."""
    t = runs[0].t
    clock = np.log1p(t / flow.tau)
    which = np.unique(np.searchsorted(clock, np.linspace(0.0, clock[-1], _ESTIMATES)))
    estimates = [
        [
            _constants(flow, system.method.formulation, t[k], point.x, active_multipliers(point, run.multipliers[k]))
            for k, point in zip(which, points(flow, run, which), strict=True)
        ]
        for run in runs
    ]
    return np.maximum.accumulate(np.max(estimates, axis=0))[np.searchsorted(which, np.arange(len(t)))].T


def _constants(flow: Flow, formulation: str, t: float, x: Array, multipliers: Array) -> tuple[float, float]:
    """Return the local L₁ and L₂, in the Euclidean norm of the unknowns."""
    jacobian, n = linearize(flow, t, x, multipliers, stabilized=formulation == "index1"), x.size
    lengths, members = np.linalg.qr(flow.span.frame.basis.T, mode="r"), np.eye(len(x))
    jacobian[:n] = np.kron(members, lengths) @ jacobian[:n]
    jacobian[:, :n] = jacobian[:, :n] @ np.kron(members, np.linalg.inv(lengths))
    if n == len(jacobian):
        return _norm(jacobian), 0.0
    inverse = np.linalg.inv(jacobian[n:, n:])
    return max(_norm(jacobian[:n, :n]), _norm(jacobian[:n, n:])), max(_norm(inverse @ jacobian[n:, :n]), _norm(inverse))


def _norm(matrix: Array) -> float:
    return float(np.linalg.norm(matrix, 2))


def _judge(name: str, error: Array, doubt: Array, bound: Array, scale: float) -> dict[str, Any]:
    cases = [error - doubt > bound, error + doubt > bound, bound > scale]
    verdict = np.select(cases, ["violated", "unresolved", "vacuous"], "holds")
    return {f"{name}_error": error, f"{name}_uncertainty": doubt, f"{name}_bound": bound, f"{name}_verdict": verdict}


def _verdicts(table: Table, quantity: str) -> Iterator[dict[str, Any]]:
    """Group the times by their verdict. At the start the state's bound is an identity, so that is left out."""
    t, verdicts, errors, bounds = (table[name][1:] for name in ("t", *(f"{quantity}_{part}" for part in _PARTS)))
    ratios = errors / np.where(bounds > 0, bounds, np.nan)
    for verdict in dict.fromkeys(verdicts):
        which = verdicts == verdict
        when = {"times": which.sum(), "first": t[which][0], "last": t[which][-1]}
        yield {"bound": quantity, "verdict": verdict, **when, "error_over_bound": np.fmax.reduce(ratios[which])}


def _in_words(verdicts: Table) -> str:
    total = verdicts["times"].sum()
    words = "{verdict} at {times} of {total} times, between t = {first:.3g} and {last:.3g}"
    return "; ".join(words.format(total=total, **row) for row in verdicts)
