"""Figures of the perturbation studies."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter

from ..studies._shared.table import Report, Table
from ._style import STYLES, canvas, note, require_report, with_exponent

_COLOURS = {"holds": "C2", "vacuous": "0.6", "violated": "C3", "unresolved": "C1"}
_SYMBOLS = {"delta1": "δ₁", "delta2": "δ₂"}
_ONSET = ("violation_end", "ratio_exponent", "ratio_constant")
#: How far above the largest error the axis follows a bound.
_HEADROOM = 1e6
#: The same for an amplification, whose own changes must stay visible.
_ABOVE = 100.0
#: Enough for a smooth curve.
_POINTS = 400


def perturbation_index(report: Report, *, delta: str | None = None, ax: Any = None) -> Figure:
    """Draw the errors in the state and the multipliers against frequency and amplitude, with their slopes.

    Parameters
    ----------
    report : Report
        From `studies.perturbation_index`.
    delta : {"delta2", "delta1"}, optional
        The perturbation to show. The default is δ₂, or δ₁ if no constraint has a multiplier.
    ax : four matplotlib axes, optional
    """
    require_report(report, "perturbation_index", "exponents", "runs")
    swept = list(dict.fromkeys(report["runs"]["delta"]))
    delta = swept[0] if delta is None else delta
    if delta not in swept:
        raise ValueError(f"delta must be one that was swept, {' or '.join(map(repr, swept))}, not {delta!r}.")
    figure, axes = canvas(ax, 2, 2)
    runs = Table(run for run in report["runs"].where(delta=delta) if run["amplitude"])
    if not len(runs):
        for panel in axes:
            note(panel, "the unperturbed runs failed")
        return figure
    frequencies = runs["frequency"]
    sweeps = {
        "frequency": runs.where(amplitude=runs["amplitude"][frequencies.argmax()]),
        "amplitude": runs.where(frequency=frequencies.min()),
    }
    panels = [(variable, error) for variable in sweeps for error in ("state", "multiplier")]
    for panel, (variable, error) in zip(axes, panels, strict=True):
        shown = (error,) if error == "state" else (error, "correction")
        fits = [fit for fit in report["exponents"].where(delta=delta) if fit["error"] in shown]
        panel.set_title(f"{error.capitalize()} error from {_SYMBOLS[delta]}")
        _sweep(panel, sweeps[variable], fits, variable)
    return figure


def gronwall_bound(report: Report, *, ax: Any = None) -> Figure:
    """Draw the errors in the state and the multipliers beside their bounds, coloured by the verdict.

    A dotted line marks the end of the first violation.

    Parameters
    ----------
    report : Report
        From `studies.gronwall_bound`.
    ax : two matplotlib axes, optional
    """
    require_report(report, "gronwall_bound", "verdicts", "times")
    figure, axes = canvas(ax, 1, 2)
    for panel, name in zip(axes, ("state", "multiplier"), strict=True):
        panel.set_title(f"{name.capitalize()} error, {report.summary['formulation']}")
        t, error, bound = (report["times"][column][1:] for column in ("t", f"{name}_error", f"{name}_bound"))
        if (error > 0).any():
            _bound(panel, t, error, bound, report["times"][f"{name}_verdict"][1:])
            _onset(panel, report.summary, name, t[-1])
        else:
            note(panel, "zero throughout")
    return figure


def amplification(report: Report, *, ax: Any = None) -> Figure:
    """Draw the largest amplification of the start against time, beside the paper's Gronwall bound.

    Parameters
    ----------
    report : Report
        From `studies.amplification`.
    ax : matplotlib axes, optional
    """
    require_report(report, "amplification", "times", fact="largest_amplification")
    figure, (panel,) = canvas(ax)
    t, actual, logs = (report["times"][name][1:] for name in ("t", "amplification", "bound_log10"))
    most, when, top = (
        report.summary["largest_amplification"],
        report.summary["t_largest"],
        _ABOVE * max(actual.max(), 1),
    )
    # The bound overflows. Its logarithm is nearly linear in t, which lets it be drawn up to the top of the axes.
    fine = np.geomspace(t[0], t[-1], _POINTS)
    bound = 10 ** np.minimum(np.interp(fine, t, logs), np.log10(_ABOVE * top))
    panel.loglog(fine, bound, "k--", linewidth=1.2, label=f"Gronwall bound, whose log₁₀ reaches {logs[-1]:.3g}")
    panel.loglog(t, actual, ".-", color="C0", linewidth=1.2, markersize=4, label="largest amplification")
    if when > 0:
        panel.plot(
            when, most, "o", color="C3", fillstyle="none", markersize=9, label=f"at most {most:.3g}, at t = {when:.3g}"
        )
    panel.set(xlabel="t", ylabel="‖Δu(t)‖ / ‖Δu(0)‖", ylim=(actual.min() / 2, top))
    panel.legend(fontsize="small", loc="upper right")
    return figure


def _sweep(ax: Axes, runs: Table, fits: list[dict[str, Any]], variable: str) -> None:
    for fit in fits:
        name, rows = fit["formulation"], runs.where(formulation=fit["formulation"])
        second = fit["error"] == "correction"
        label = with_exponent(f"{name}, Nᵀμ" if second else name, fit[f"{variable}_exponent"])
        ax.plot(rows[variable], rows[fit["error"]], linestyle="--" if second else "-", label=label, **STYLES[name])
    if not any((np.asarray(line.get_ydata()) > 0).any() for line in ax.lines):
        note(ax, "nothing measured")
        return
    ax.set(xscale="log", yscale="log", xlabel="frequency ω" if variable == "frequency" else "relative amplitude ε")
    ax.xaxis.set_minor_formatter(NullFormatter())
    if variable == "frequency":
        ticks = np.unique(runs[variable])
        ticks = ticks[:: 1 + len(ticks) // 6]
        ax.set_xticks(ticks, [f"{tick:.3g}" if tick < 1e3 else f"{tick:,.0f}" for tick in ticks])
    ax.legend(fontsize="small", title="slope", title_fontsize="small", framealpha=0.8)


def _bound(ax: Axes, t: np.ndarray, error: np.ndarray, bound: np.ndarray, verdicts: np.ndarray) -> None:
    ceiling = _HEADROOM * error.max()
    ceiling = max(ceiling, 10 * bound[bound > 0].min(initial=np.inf)) if (bound > 0).any() else ceiling
    # The bound overflows; a clipped curve still leaves through the top of the axes.
    clipped = np.where(bound == 0, np.nan, np.fmin(bound, 1e3 * ceiling))
    ax.loglog(t, clipped, color="k", linewidth=1.0, label="bound")
    for verdict, colour in _COLOURS.items():
        which = (verdicts == verdict) & (error > 0)
        if which.any():
            ax.loglog(t[which], error[which], ".", color=colour, markersize=4, label=f"error, {verdict}")
    ax.set_xlabel("t")
    ax.set_ylim(top=min(ceiling, ax.get_ylim()[1]))


def _onset(ax: Axes, summary: dict[str, Any], name: str, t_final: float) -> None:
    """Mark where the first violation ends, and head the legend with the ratio's law at the start."""
    end, power, constant = (summary.get(f"{name}_{key}") for key in _ONSET)
    if end is not None and end < t_final:
        ax.axvline(end, color=_COLOURS["violated"], linestyle=":", linewidth=1.0, label=f"first recovery, {end:.3g}")
    law = None if power is None else f"error / bound → {constant:.3g} $t^{{{round(power, 2) + 0.0:.2f}}}$"
    ax.legend(fontsize="small", title=law, title_fontsize="small")
