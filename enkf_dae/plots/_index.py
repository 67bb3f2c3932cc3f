"""Figures of the index studies."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .._basics import CLEAR
from ..studies._index.formulations import SCALINGS
from ..studies._index.spectrum import RESOLVED
from ..studies._shared.table import Report
from ._style import STYLES, canvas, note, require_report, with_exponent

_FIGURES = {
    "smallest_eigenvalue": "Smallest eigenvalue of $S_j$",
    "condition": "Condition number of $S_j$",
    "margin": "Margin over rounding error",
    "rank": "Rank of $S_j$",
}


def index_diagnostics(report: Report, *, ax: Any = None) -> Figure:
    """Draw the smallest eigenvalue, conditioning, margin and rank of the S_j.

    A run is drawn against time, with the members' range as a band. One state is drawn against the member.

    Parameters
    ----------
    report : Report
        From `studies.index_diagnostics`.
    ax : four matplotlib axes, optional
    """
    require_report(report, "index_diagnostics", "members", "constraints")
    figure, axes = canvas(ax, 2, 2)
    t = report["times"]["t"]
    for panel, (name, title) in zip(axes, _FIGURES.items(), strict=True):
        values = report["members"][name].reshape(len(t), -1)
        panel.set_title(title)
        if name == "rank":
            panel.set_ylim(-0.3, max(values.max(), report.summary["active_rows"], 1) + 0.3)
            panel.locator_params(axis="y", integer=True)
        elif (values > 0).any():
            panel.set_yscale("log")
        else:
            note(panel, "singular" if report.summary["active_rows"] else "no equality needs a multiplier")
            continue
        _members(panel, t, values)
    if report.summary["active_rows"]:
        axes[2].axhline(CLEAR, color="C3", linestyle="--", label="rank is lost")
        axes[2].legend(fontsize="small")
    return figure


def step_conditioning(report: Report, *, ax: Any = None) -> Figure:
    """Draw the condition number of each scheme's step matrix against Δt, under the three scalings.

    Parameters
    ----------
    report : Report
        From `studies.step_conditioning`.
    ax : three matplotlib axes, optional
    """
    require_report(report, "step_conditioning", "exponents", "steps")
    figure, axes = canvas(ax, 1, 3)
    titles = ("As written", "Differential rows times Δt", "Rows and columns equilibrated")
    top = max(np.nan_to_num(report["steps"][name], nan=1.0).max() for name in SCALINGS)
    for panel, name, title in zip(axes, SCALINGS, titles, strict=True):
        for fit in report["exponents"]:
            rows = report["steps"].where(scheme=fit["scheme"])
            panel.plot(rows["dt"], rows[name], label=with_exponent(fit["scheme"], fit[name]), **STYLES[fit["scheme"]])
        panel.set(title=title, xlabel="Δt", xscale="log", yscale="log", ylim=(0.5, 10 * top))
        panel.legend(fontsize="small", title="slope", title_fontsize="small")
    axes[0].set_ylabel("condition number")
    return figure


def spectrum(report: Report, *, ax: Any = None) -> Figure:
    """Draw the eigenvalues in the complex plane, and their rates of decay and growth.

    Both are multiplied by ``t + τ``, so they are rates for each unit of log time. A run's rates are drawn
    against time; those of one state, in order.

    Parameters
    ----------
    report : Report
        From `studies.spectrum`.
    ax : two matplotlib axes, optional
    """
    require_report(report, "spectrum", "times", "eigenvalues")
    figure, (plane, rates) = canvas(ax, 1, 2)
    table, times = report["eigenvalues"], report["times"]["t"]
    shifted = table["t"] + report.summary["tau"]
    real, imaginary = table["real"] * shifted, table["imaginary"] * shifted
    if len(times) > 1:
        dots = plane.scatter(real, imaginary, s=9, c=shifted, norm="log")
        figure.colorbar(dots, ax=plane, label="t + τ")
    else:
        plane.plot(real, imaginary, "o", markersize=3)
    plane.set(title="Eigenvalues × (t + τ)", xlabel="real part", ylabel="imaginary part")
    for values, set_scale, axis in ((real, plane.set_xscale, plane.xaxis), (imaginary, plane.set_yscale, plane.yaxis)):
        if np.abs(values).max() > 30:
            set_scale("symlog", linthresh=1.0)
            axis.get_major_locator().set_params(numticks=6)  # type: ignore[call-arg]
    x = shifted if len(times) > 1 else np.arange(len(real))
    floor = RESOLVED * np.repeat(report["times"]["stiffness"], len(real) // len(times))
    for sign, label, style in ((-1, "decays", "C0."), (1, "grows", "C3x")):
        shown = sign * real > floor
        if shown.any():
            rates.semilogy(x[shown], sign * real[shown], style, markersize=4, label=label)
    rates.set(title="|Real part| × (t + τ)", xlabel="t + τ" if len(times) > 1 else "eigenvalue")
    if not rates.lines:
        note(rates, "every mode is neutral")
        return figure
    rates.set_xscale("log" if len(times) > 1 else "linear")
    rates.legend(fontsize="small")
    return figure


def _members(ax: Axes, t: np.ndarray, values: np.ndarray) -> None:
    if len(t) == 1:
        ax.plot(values[0], "o", markersize=4)
        ax.set_xlabel("member")
        ax.locator_params(axis="x", integer=True)
        return
    low, high = np.fmin.reduce(values, axis=1), np.fmax.reduce(values, axis=1)
    ax.fill_between(t, low, high, alpha=0.3, linewidth=0)
    ax.plot(t, low, ".-", t, high, "-", color="C0", linewidth=0.8, markersize=4)
    ax.set_xlabel("t")
    earliest = t[t > 0][0]
    if t[-1] > 100 * earliest:
        # The gap to zero is counted in decades, so it must grow with their number to keep the labels apart.
        gap = max(0.5, np.log10(t[-1] / earliest) / 8)
        ax.set_xscale("symlog", linthresh=10 ** np.floor(np.log10(earliest)), linscale=gap)
        ax.xaxis.get_major_locator().set_params(numticks=6)  # type: ignore[call-arg]
    ax.set_xlim(t[0], t[-1])
