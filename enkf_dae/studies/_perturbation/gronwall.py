"""The paper's Gronwall bound, with its constants estimated along the run, beside the measured error."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ... import IntegrationError, Problem, Solution, solve
from ..._basics import MEMBER_ROUNDING, Array, checks
from ..._basics.intake import Axis, Rule, take
from ..._basics.run_checks import GRID_ROUNDING, SMALLEST_RTOL, TOLERANCE_STEP
from .._core import Dynamics, Flow, Integrator, flow_options, linearize, make_flow, require_response, with_options
from .._shared.given_values import with_given_values
from .._shared.linearized import exponent, require_dense
from .._shared.table import Report, Table
from .solve import Delta, Perturbed, active_multipliers, dae_method, points

#: The constants are estimated at this many times, each of which costs a dense Jacobian.
_ESTIMATES = 12
#: The samples of δ between two output times, which find its peaks.
_SAMPLES = 64
#: A measured error is uncertain by this many times its change when the tolerance is tightened tenfold.
_SAFETY = 3.0
#: The first time, as a share of that in which the bound's exponential grows by e.
_EARLIEST = 1e-2
#: The study's own times: this many even ones follow the flow.
_EVEN = 100
#: This many geometric ones before them follow the exponential.
_GEOMETRIC = 40
#: Times count as early within this share of the run and of τ, before the flow itself has changed much.
_START = 0.1
#: An error is fitted only if its uncertainty is below this share, which keeps a decade's slope within 0.01.
_RESOLVED = 1e-2
#: The fit spans one decade: enough for a slope, and short enough to stay near t = 0.
_DECADE = 10.0
#: An exponent this near a whole number is taken as that number, as in the sweep for the index.
_WHOLE = 0.1
#: Beyond this exponent, the rest of a bound's logarithm is lost in its rounding error.
_CANCELS = 1e10
#: The times put into the interval in which a violation ends, so that interpolation is good to about 1e-5.
_REFINED = 64
_PARTS = ("verdict", "error", "bound")

#: The unperturbed run and the perturbed one.
Pair = tuple[Solution, Solution]
Runner = Callable[[Perturbed, Array, float], Solution]
Columns = dict[str, Any]
Rows = NDArray[np.intp]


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
    dynamics: Dynamics | None = None,
    inflation: float | Callable[[float], float] = 0.0,
    inflation_std: ArrayLike | None = None,
    reference: Any = None,
) -> Report:
    """Compare the errors that a perturbation causes with the paper's bounds on them::

        ‖Δu(t)‖ ≤ (‖Δu(0)‖ + t (L₁ L₂ max‖δ₂‖ + max‖δ₁‖)) exp(L₁ (1 + L₂) t)
        ‖Δλ(t)‖ ≤ L₂ (‖Δu(t)‖ + ‖δ₂(t)‖)

    Norms are Euclidean over the whole ensemble, because the covariance couples the members. The paper's
    T is taken to be t, which gives its sharpest bound. The paper assumes index 1, and the second bound is a
    step of its proof.

    Parameters
    ----------
    problem, ensemble, t_final, delta1, delta2, start, formulation, method, rtol, dynamics, inflation, inflation_std
        As in `solve_perturbed`. At least one of `delta1`, `delta2` and `start` is needed.
    t_eval : (n,) array, optional
        The times of the tables, besides 0 and `t_final`. The default is 100 even ones, and 40 in
        geometric progression from before the exponential starts to grow.
    reference : optional
        The unperturbed flow: a result of `reference`, or a function of t that returns the members, or them and the
        multipliers. The default is a run at a tighter tolerance.

    Returns
    -------
    Report
        The summary says in words where each bound holds. It also has three numbers for the `state` and for
        the `multiplier` that do not depend on `t_eval`:

        ``state_ratio_exponent``, ``state_ratio_constant``
            p and c in ``error / bound ≈ c tᵖ`` as t → 0. If p < 0, the ratio has no largest value. Both are
            None if the early errors are too uncertain, or follow no power of t.
        ``state_violation_end``
            The time at which the error first falls back to the bound, or `t_final` if it never does.
            It is None if no violation is found.

        The table ``verdicts`` counts the times of each verdict, with the largest `error_over_bound` among
        them; both depend on the times. The table ``times`` has the constants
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
    the largest up to t, interpolated between twelve times on both runs, so it is an estimate and not a proof.
    The equation ``A + δ₂ = 0`` of "index2" and "ggl" does not determine λ, so the paper's L₂ does not exist
    for them, and that of ``N f + δ₂ = 0`` stands in.
    """
    system = Perturbed(
        problem,
        ensemble,
        dae_method(method, formulation),
        flow_options(dynamics, inflation, inflation_std),
        delta1,
        delta2,
        start,
        reference,
    )
    return GronwallBounds([system], t_final, t_eval, rtol).report(0)


class GronwallBounds:
    """The study of several perturbed systems of one problem, which share their unperturbed runs."""

    def __init__(self, systems: list[Perturbed], t_final: float, t_eval: Any, rtol: float) -> None:
        if any(system.delta1 is None and system.delta2 is None and system.start is None for system in systems):
            raise ValueError("There is no perturbation to bound; give delta1, delta2 or start.")
        self._systems, self._t_eval = systems, t_eval
        self._t_final, self._rtol = checks.number(t_final, "t_final"), checks.number(rtol, "rtol")
        if self._rtol < (least := TOLERANCE_STEP * SMALLEST_RTOL):
            raise ValueError(f"rtol must be at least {least:g}, to leave room for a tighter run.")
        self._shared: dict[float, Solution] = {}

    @cached_property
    def _grids(self) -> "list[_Grid]":
        return [_grid(system, self._t_final, self._t_eval) for system in self._systems]

    def report(self, index: int) -> Report:
        return _report(self._systems[index], self._grids[index], self._rtol, self._unperturbed)

    def _unperturbed(self, system: Perturbed, times: Array, rtol: float) -> Solution:
        if rtol not in self._shared:
            method = with_options(system.method, formulation="index1", project=True)
            require_response(method, system.problem, system.ensemble, self._t_final, rtol, system.options)
            every = np.unique(np.concatenate([grid.every() for grid in self._grids]))
            self._shared[rtol] = _unperturbed(system, every, rtol)
        run = self._shared[rtol]
        rows = np.isin(run.t, times)
        return replace(run, t=times, ensemble=run.ensemble[rows], multipliers=run.multipliers[rows])


def _report(system: Perturbed, grid: "_Grid", rtol: float, unperturbed: Runner) -> Report:
    study, everywhere = _begin(system, grid, rtol, unperturbed)
    columns, own = (_at(everywhere, times) for times in (grid.shown, grid.own))
    table = Table(dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True))
    quantities = ("state", "multiplier") if study.constrained else ("state",)
    verdicts = Table(row for quantity in quantities for row in _verdicts(table, quantity))
    summary = {
        "formulation": system.method.formulation,
        "L1": columns["L1"][-1],
        "L2": columns["L2"][-1],
        **{f"{quantity}_bound": _in_words(verdicts.where(bound=quantity)) for quantity in quantities},
        "members_over_bound": int(columns["members_over_bound"].max()),
    }
    for quantity in quantities:
        power, constant = _growth(own, quantity, grid.early)
        summary[f"{quantity}_ratio_exponent"], summary[f"{quantity}_ratio_constant"] = power, constant
        summary[f"{quantity}_violation_end"] = _violation_end(study.measure, own, quantity, power)
    return Report("Gronwall bound", summary, {"verdicts": verdicts, "times": table})


@dataclass(frozen=True)
class _Grid:
    """The times of the tables, and those that the study chooses whatever the caller asks for."""

    shown: Array
    own: Array
    #: Those of `own` at which L₁ and L₂ are estimated.
    knots: Array
    #: The last time that counts as near t = 0.
    early: float

    def every(self) -> Array:
        """Return them all, without those that differ by rounding alone from one that is kept."""
        repeated = np.isclose(self.shown[_nearest(self.shown, self.own)], self.own, GRID_ROUNDING, 0.0)
        return np.union1d(self.shown, self.own[~repeated])


@dataclass(frozen=True)
class _Study:
    """A perturbed system with its constants, which can be measured again at other times."""

    system: Perturbed
    rtol: float
    constrained: bool
    knots: Array
    #: The largest L₁ and L₂ up to each knot, (2, n).
    constants: Array

    def measure(self, times: Array) -> Columns:
        rough, fine = (
            _runs(self.system, times, rtol, _unperturbed)[0] for rtol in (self.rtol, self.rtol / TOLERANCE_STEP)
        )
        return self.compare(rough, fine)

    def compare(self, rough: Pair, fine: Pair) -> Columns:
        first, second = (np.interp(fine[0].t, self.knots, values) for values in self.constants)
        with np.errstate(all="ignore"):
            return _compare(self.system, first, second, rough, fine)


def _grid(system: Perturbed, t_final: float, t_eval: Any) -> _Grid:
    asked = None if t_eval is None else checks.vector(t_eval, "t_eval")
    if asked is not None and (asked.min() < 0 or asked.max() > t_final * (1 + GRID_ROUNDING)):
        raise ValueError(f"t_eval must lie between 0 and t_final = {t_final:g}.")
    with np.errstate(all="ignore"):
        flow = make_flow(system.problem, system.ensemble, **system.options)
        require_dense(flow.first.x.size + flow.first.values.size, "The Gronwall study")
        first, second = lipschitz_constants(
            flow, system.method.formulation, 0.0, flow.first.x, flow.first.multipliers()
        )
    earliest = _EARLIEST / max(first * (1 + second), 1 / (_START * t_final))
    geometric = np.geomspace(earliest, t_final / _EVEN, _GEOMETRIC + 1)[:-1]
    own = np.union1d(geometric, np.linspace(0.0, t_final, _EVEN + 1))
    clock = np.log1p(own / flow.tau)
    knots = own[np.unique(np.searchsorted(clock, np.linspace(0.0, clock[-1], _ESTIMATES)))]
    shown = own if asked is None else np.union1d(asked[asked < t_final * (1 - GRID_ROUNDING)], [0.0, t_final])
    return _Grid(shown, own, knots, _START * min(t_final, flow.tau))


def _nearest(times: Array, wanted: Array) -> Rows:
    """Return the index of the nearest of the increasing `times` to each wanted one."""
    return np.searchsorted((times[1:] + times[:-1]) / 2, wanted)


def _at(columns: Columns, times: Array) -> Columns:
    rows = _nearest(columns["t"], times)
    return {name: values[rows] for name, values in columns.items()}


def _begin(system: Perturbed, grid: _Grid, rtol: float, unperturbed: Runner) -> tuple[_Study, Columns]:
    """Make the runs over the whole interval, and return the constants and the comparison that they give."""
    times = grid.every()
    (rough, _), (fine, flow) = (_runs(system, times, each, unperturbed) for each in (rtol, rtol / TOLERANCE_STEP))
    with np.errstate(all="ignore"):
        constants = _running_constants(system, flow, fine, _nearest(times, grid.knots))
    study = _Study(system, rtol, bool(flow.rows.count), grid.knots, constants)
    return study, study.compare(rough, fine)


def _runs(system: Perturbed, times: Array, rtol: float, unperturbed: Runner) -> tuple[Pair, Flow]:
    """Return the unperturbed and the perturbed run, and the flow of the second."""
    run = system.solve(times[-1], times, rtol)
    perturbed, flow = run.solution, run.flow
    if not perturbed.success:
        raise IntegrationError(perturbed)
    require_dense(flow.first.x.size + flow.first.values.size, "The Gronwall study, outside the span,")
    return (unperturbed(system, times, rtol), perturbed), flow


def _unperturbed(system: Perturbed, times: Array, rtol: float) -> Solution:
    method = with_options(system.method, formulation="index1", project=True)
    run = solve(system.problem, system.ensemble, times[-1], method=method, rtol=rtol, t_eval=times, **system.options)
    return with_given_values(run, system.reference, system.problem, system.ensemble, system.options)


def _compare(system: Perturbed, first: Array, second: Array, rough: Pair, fine: Pair) -> Columns:
    plain, t = fine[0], fine[0].t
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


def _gap(rough: Pair, fine: Pair, name: str) -> tuple[Array, Array]:
    """Return the norms (n, J + 1) of the error in an attribute of the runs, and its uncertainty (n,)."""
    coarse, error = (getattr(perturbed, name) - getattr(plain, name) for plain, perturbed in (rough, fine))
    rounding = MEMBER_ROUNDING * _norms(getattr(fine[0], name))[:, -1]
    return _norms(error), np.maximum.accumulate(_SAFETY * _norms(error - coarse)[:, -1] + rounding)


def _sizes(delta: Delta, times: Array, shape: tuple[int, ...]) -> tuple[Array, Array]:
    """Return the largest norms (n, J + 1) of a perturbation up to each time, and its norm (n,) then."""
    # A norm does not depend on the order of a member's entries.
    axes = Axis(rule=Rule.NUMBER), Axis(rule=Rule.WAIT)
    if delta is None:
        return np.zeros((len(times), shape[0] + 1)), np.zeros(len(times))
    largest, now = [], []
    for earlier, t in zip([0.0, *times[:-1]], times, strict=True):
        values = (take(delta(s), "A perturbation", axes) for s in np.linspace(earlier, t, _SAMPLES))
        norms = _norms(np.array([np.broadcast_to(value, shape) for value in values]))
        largest.append(norms.max(axis=0))
        now.append(norms[-1, -1])
    return np.maximum.accumulate(largest), np.array(now)


def _running_constants(system: Perturbed, flow: Flow, runs: Pair, which: Rows) -> Array:
    """Return the largest L₁ and L₂ (2, n) up to each of the chosen saved times."""
    t = runs[0].t
    estimates = [
        [
            lipschitz_constants(
                flow, system.method.formulation, t[k], point.x, active_multipliers(point, run.multipliers[k])
            )
            for k, point in zip(which, points(flow, run, which), strict=True)
        ]
        for run in runs
    ]
    return np.maximum.accumulate(np.max(estimates, axis=0)).T


def lipschitz_constants(flow: Flow, formulation: str, t: float, x: Array, multipliers: Array) -> tuple[float, float]:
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


def _log_ratios(columns: Columns, quantity: str) -> Array:
    with np.errstate(all="ignore"):
        # The state's bound overflows, and its logarithm does not.
        bound = (
            columns["state_bound_log10"] * np.log(10) if quantity == "state" else np.log(columns["multiplier_bound"])
        )
        return np.log(columns[f"{quantity}_error"]) - bound


def _growth(columns: Columns, quantity: str, early: float) -> tuple[float | None, float | None]:
    """Fit ``error / bound = c tᵖ`` over the first decade of early times that are resolved, and return p and c."""
    t, logs = columns["t"], _log_ratios(columns, quantity)
    if quantity == "state":
        # The exponential tends to 1 with t, and would only bend the fit.
        power_of_e = columns["L1"] * (1 + columns["L2"]) * t
        logs = np.where(power_of_e < _CANCELS, logs + power_of_e, np.nan)
    resolved = columns[f"{quantity}_uncertainty"] < _RESOLVED * columns[f"{quantity}_error"]
    usable = (t > 0) & (t <= early) & resolved & np.isfinite(logs)
    usable &= t <= _DECADE * t[usable].min(initial=np.inf)
    power = exponent(t[usable], np.exp(logs[usable]))
    if power is None:
        return None, None
    # So far from t = 1, the noise in a fitted exponent would be magnified in the constant.
    law = round(power) if abs(power - round(power)) < _WHOLE else power
    return power, float(np.exp(np.mean(logs[usable] - law * np.log(t[usable]))))


def _violation_end(
    measure: Callable[[Array], Columns], columns: Columns, quantity: str, power: float | None
) -> float | None:
    """Return the time at which the first violation ends, from further runs that close in on it."""
    t, logs = columns["t"], _log_ratios(columns, quantity)
    if power is not None and power < -_WHOLE and -np.inf < logs[1] <= 0:
        # The ratio grows towards t = 0 and is still below 1 at the first time, so it crosses before that.
        earlier = np.geomspace(t[1] * np.exp(-logs[1] / power) / _DECADE, t[1], _REFINED)
        columns = measure(np.append(0.0, earlier))
    t, after = columns["t"], _first_recovery(columns, quantity)
    if after is None or after == len(t):
        return None if after is None else float(t[-1])
    finer = measure(np.append(t[: after - 1], np.geomspace(t[after - 1], t[after], _REFINED)))
    # If the error is within its uncertainty of the bound, the new runs may not cross it. The old ones then stand.
    if (closer := _first_recovery(finer, quantity)) is not None and closer < len(finer["t"]):
        columns, after = finer, closer
    t, (above, below) = columns["t"], _log_ratios(columns, quantity)[after - 1 : after + 1]
    share = above / (above - below) if np.isfinite(above - below) else 1.0
    return float(t[after - 1] * (t[after] / t[after - 1]) ** share)


def _first_recovery(columns: Columns, quantity: str) -> int | None:
    """Return the first row within the bound after a violation at t > 0: the count of rows if none, None without one."""
    violated = (columns[f"{quantity}_verdict"] == "violated") & (columns["t"] > 0)
    if not violated.any():
        return None
    within = np.maximum.accumulate(violated) & (columns[f"{quantity}_error"] <= columns[f"{quantity}_bound"])
    return int(within.argmax()) if within.any() else len(within)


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
