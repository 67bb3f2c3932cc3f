"""Measure the perturbation index from how errors grow with a perturbation's amplitude and frequency."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ... import Problem, Solution, solve
from ..._basics import Array, checks
from ..._basics.run_checks import SMALLEST_RTOL, TOLERANCE_STEP
from .._core import (
    Dynamics,
    FlowOptions,
    Integrator,
    flow_options,
    make_flow,
    require_equalities,
    require_response,
    with_options,
)
from .._shared.given_values import with_given_values
from .._shared.linearized import FIT_POINTS, checked_formulations, checked_grid, exponent
from .._shared.sweep import sweep
from .._shared.table import Report, Table
from .probe import QUANTITIES, SAMPLES_PER_PERIOD, WHOLE, Bench, Probe, Scales
from .solve import dae_method

#: The default sweep: enough periods in a run to be fast beside the flow, over a range that shows a power law.
PERIODS = (4, 8, 16, 32)
#: Above the integrator's error, and small enough for a linear response.
AMPLITUDES = (1e-4, 1e-3, 1e-2)
#: Each period costs dozens of steps, so more would reach the step limit.
_MOST_PERIODS = 2000
#: An error is measured when it is this many times that of an unperturbed run.
_ABOVE_NOISE = 10.0
#: The fitted frequencies must be this many times the flow's own rate.
_FAST = 3.0
#: How far an exponent may be from the whole number that it is taken for.
_SLACK = 0.1
#: The slope between the two highest frequencies is noisier, and may exceed it by this.
_TURNING = 3 * _SLACK


def perturbation_index(
    problem: Problem,
    ensemble: ArrayLike,
    t_final: float,
    *,
    formulations: str | Sequence[str] | None = None,
    amplitudes: ArrayLike = AMPLITUDES,
    frequencies: ArrayLike | None = None,
    method: str | Integrator = "ida",
    rtol: float = 1e-8,
    dynamics: Dynamics | None = None,
    inflation: float | Callable[[float], float] = 0.0,
    inflation_std: ArrayLike | None = None,
    reference: Any = None,
    executor: Executor | None = None,
) -> Report:
    """Perturb each equation by ``ε sin ωt``, fit errors to ``ε^p ω^q``, and read off the perturbation index.

    An error that grows like ω^q depends on the perturbation's q-th derivative, so the index is one more
    than the largest q. Amplitudes are swept at the lowest frequency, and frequencies at the middle
    amplitude. δ₁ and δ₂ enter as in `solve_perturbed`, one at a time.

    Parameters
    ----------
    problem, ensemble, t_final
        As in `solve`. Errors are the largest over the members and over ``[0, t_final]``.
    formulations : str or list of str, optional
        Any of "index1", "unstabilized", "index2" and "ggl". The default is all, or the method's if that
        is an object with a formulation other than "index1".
    amplitudes : (n,) array, optional
        At least three values of ε, relative to the ensemble's spread: along the members' deviations for
        δ₁, and across the constraints for δ₂. Where a velocity is perturbed, the unit is that spread
        times the lowest frequency. The column `size` has the absolute amplitude.
    frequencies : (n,) array, optional
        At least three values of ω, with between one and 2,000 periods up to `t_final`. The default has
        4, 8, 16 and 32 periods. The exponent comes from the highest three.
    method, rtol, dynamics, inflation, inflation_std : optional
        As in `solve_perturbed`.
    executor : concurrent.futures.Executor, optional
        Takes several runs at once.
    reference : optional
        The unperturbed flow: a result of `reference`, or a function of t that returns the members, or them and the
        multipliers. The default is a run at a tighter tolerance.

    Returns
    -------
    Report
        The summary has each formulation's index, or "not determined". The tables are:

        ``exponents``
            The `amplitude_exponent` and `frequency_exponent` of each `formulation`, `delta` and `error`.
            They are None where the errors follow no power law, or are not `above_noise`: ten times the
            integrator's own. `last_slope` is the slope between the two highest frequencies.
        ``index``
            The `index` of each formulation, or None and the `reason`.
        ``runs``
            The errors of each run in the `state`, the `multiplier`, and for "ggl" the `correction`
            ``Nᵀμ``. Amplitude zero gives the integrator's own error. The multipliers are the integrator's,
            and `defect` is how far they are from those that the equations demand. A failed run has a `reason`.

    Raises
    ------
    IntegrationError
        If the reference, an unperturbed run in the stabilised form, fails.

    Notes
    -----
    An index is given only if every run succeeded, the frequencies are well above the flow's own rate,
    and the error that grows fastest is linear in ε and a whole power of ω, each to within 0.1.
    """
    options: dict[str, Any] = {"method": method, "rtol": rtol, "reference": reference, "executor": executor}
    grids: dict[str, Any] = {"formulations": formulations, "amplitudes": amplitudes, "frequencies": frequencies}
    return run_sweep(
        problem, ensemble, t_final, options=flow_options(dynamics, inflation, inflation_std), **grids, **options
    )[0]


def run_sweep(
    problem: Problem,
    ensemble: Any,
    t_final: float,
    *,
    formulations: Any,
    method: Any,
    rtol: float,
    options: FlowOptions,
    reference: Any = None,
    executor: Executor | None,
    amplitudes: Any = AMPLITUDES,
    frequencies: Any = None,
) -> tuple[Report, dict[str, dict[str, Any]]]:
    """Return the report, and each formulation's perturbation of middle amplitude and lowest frequency."""
    require_equalities(problem, "A perturbation study")
    checks.executor(executor)
    base, names = dae_method(method, None), _formulations(method, formulations)
    t_final, rtol = checks.number(t_final, "t_final"), checks.number(rtol, "rtol")
    sizes, rates = checked_grid(amplitudes, "amplitudes"), _frequencies(frequencies, t_final)
    count = int(np.ceil(SAMPLES_PER_PERIOD * rates[-1] * t_final / (2 * np.pi) - WHOLE))
    reference, scales = _unperturbed(
        problem, ensemble, np.linspace(0.0, t_final, count + 1), base, rtol, options, reference
    )
    deltas = ("delta2", "delta1") if scales.across.any() else ("delta1",)
    bench = Bench(problem, ensemble, base, options, rtol, reference, scales, rates)
    quiet = sweep(bench, [Probe(name, deltas[0], 0.0, rates[-1]) for name in names], executor)
    # Where even the unperturbed run fails, each perturbed one would only fail again, and slowly.
    sound = [run["formulation"] for run in quiet if run["reason"] is None]
    runs = Table([*quiet, *sweep(bench, list(_probes(sound, deltas, sizes, rates)), executor)])
    fits = {name: list(_fits(runs.where(formulation=name), deltas, sizes, rates)) for name in names}
    verdicts = Table(_verdict(name, runs, fits[name], rates[-FIT_POINTS], scales.rate) for name in names)
    summary = {
        row["formulation"]: f"not determined: {row['reason']}" if row["reason"] else row["index"] for row in verdicts
    }
    tables = {"exponents": Table(row for rows in fits.values() for row in rows), "index": verdicts, "runs": runs}
    typical = {name: bench.deltas(Probe(name, deltas[0], _middle(sizes), rates[0])) for name in names}
    return Report("Measured perturbation index", {**summary, "flow_rate": scales.rate}, tables), typical


def _formulations(method: Any, given: Any) -> list[str]:
    own = dae_method(method, None).formulation
    names = checked_formulations(own if given is None and own != "index1" else given)
    return [dae_method(method, name).formulation for name in names]


def _unperturbed(
    problem: Problem, ensemble: Any, times: Array, method: Integrator, rtol: float, options: FlowOptions, given: Any
) -> tuple[Solution, Scales]:
    """Return the run to compare with, ten times more accurate than the others, and its scales."""
    accurate = with_options(method, formulation="index1", project=True)
    tighter = rtol if rtol < SMALLEST_RTOL else max(rtol / TOLERANCE_STEP, SMALLEST_RTOL)
    require_response(accurate, problem, ensemble, times[-1], tighter, options)
    reference = solve(problem, ensemble, times[-1], method=accurate, rtol=tighter, t_eval=times, **options)
    reference = with_given_values(reference, given, problem, ensemble, options)
    with np.errstate(all="ignore"):
        return reference, Scales.of(make_flow(problem, ensemble, **options), reference)


def _frequencies(given: Any, t_final: float) -> Array:
    if given is None:
        return 2 * np.pi * np.array(PERIODS) / t_final
    frequencies = checked_grid(given, "frequencies")
    fewest, most = frequencies[[0, -1]] * t_final / (2 * np.pi)
    if fewest < 1 - WHOLE or most > _MOST_PERIODS:
        raise ValueError(
            f"frequencies must have between 1 and {_MOST_PERIODS:,} periods up to t_final, "
            f"but they have {fewest:.3g} to {most:.3g}."
        )
    return frequencies


def _middle(amplitudes: Array) -> float:
    return float(amplitudes[len(amplitudes) // 2])


def _probes(names: list[str], deltas: Sequence[str], amplitudes: Array, frequencies: Array) -> Iterator[Probe]:
    for name in names:
        for delta in deltas:
            yield from (Probe(name, delta, amplitude, frequencies[0]) for amplitude in amplitudes)
            yield from (Probe(name, delta, _middle(amplitudes), frequency) for frequency in frequencies[1:])


def _fits(runs: Table, deltas: Sequence[str], amplitudes: Array, frequencies: Array) -> Iterator[dict[str, Any]]:
    """Fit one formulation's errors, leaving out those that do not stand clear of the integrator's own."""
    (quiet,) = runs.where(amplitude=0.0)
    for delta in deltas:
        by_amplitude = runs.where(delta=delta, frequency=frequencies[0])
        by_frequency = runs.where(delta=delta, amplitude=_middle(amplitudes))
        for quantity in (name for name in QUANTITIES if quiet[name] is not None):
            sizes = _measured(by_amplitude, quantity, quiet[quantity])
            errors, fast = _measured(by_frequency, quantity, quiet[quantity])[-FIT_POINTS:], frequencies[-FIT_POINTS:]
            yield {
                "formulation": quiet["formulation"],
                "delta": delta,
                "error": quantity,
                "amplitude_exponent": exponent(amplitudes[sizes > 0], sizes[sizes > 0]),
                "frequency_exponent": exponent(fast, errors),
                "above_noise": bool((errors > 0).all()),
                "last_slope": np.log(errors[-1] / errors[-2]) / np.log(fast[-1] / fast[-2]),
            }


def _measured(runs: Table, quantity: str, noise: float) -> Array:
    """Return the errors in a quantity, with NaN for those that the integrator's own could explain."""
    floor = np.maximum(noise, runs["defect"]) if quantity == "multiplier" else noise
    return np.where(runs[quantity] > _ABOVE_NOISE * floor, runs[quantity], np.nan)


def _verdict(name: str, runs: Table, fits: list[dict[str, Any]], frequency: float, rate: float) -> dict[str, Any]:
    failed = [run for run in runs.where(formulation=name) if run["reason"]]
    if failed:
        reason = f"{len(failed)} run(s) failed, the first as {failed[0]['status']}. {failed[0]['reason']}"
    elif frequency < _FAST * rate:
        reason = f"the frequencies are not well above the flow's own rate, {rate:.3g}. Raise them, or shorten t_final."
    else:
        reason = _objection(fits)
    index = None if reason else 1 + round(_leading(fits)["frequency_exponent"])
    return {"formulation": name, "index": index, "reason": reason or None}


def _leading(fits: list[dict[str, Any]]) -> dict[str, Any]:
    return max(
        (fit for fit in fits if fit["frequency_exponent"] is not None), key=lambda fit: fit["frequency_exponent"]
    )


def _objection(fits: list[dict[str, Any]]) -> str:
    """Say why the exponents support no index. The answer is empty if they do."""
    # The first perturbation's last quantity is the one that would show a derivative.
    decisive = [fit for fit in fits if fit["delta"] == fits[0]["delta"]][-1]
    if decisive["frequency_exponent"] is None:
        if not decisive["above_noise"]:
            return f"{_label(decisive)} is lost in the integrator's own. Raise the amplitudes, or tighten rtol."
        return f"{_label(decisive)} is no power of the frequency. Raise the frequencies, over a factor of three."
    leading = _leading(fits)
    power, linearity = leading["frequency_exponent"], leading["amplitude_exponent"]
    if abs(power - round(power)) > _SLACK or round(power) < -1:
        return f"{_label(leading)} grows like ω^{power:.2f}, which fits no index. Raise the frequencies."
    if linearity is None or abs(linearity - 1) > _SLACK:
        return f"{_label(leading)} is not in proportion to the amplitude, or is too small to tell."
    for fit in fits:
        if fit["last_slope"] > round(power) + _TURNING:
            return f"{_label(fit)} has begun to grow faster at the highest frequency. Raise the frequencies."
    return ""


def _label(fit: dict[str, Any]) -> str:
    return f"the {fit['error']} error from {fit['delta']}"
