"""Figures of the mean-field studies."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from ..studies._shared.table import Report
from ._style import canvas, note, require_report
from ._time_series import curve, multiplier_band, time_axis


def large_ensemble_limit(report: Report, *, ax: Any = None) -> Figure:
    """Draw the errors of the mean and the covariance against J, with the measured rates.

    Parameters
    ----------
    report : Report
        From `studies.large_ensemble_limit`.
    ax : matplotlib axes, optional
    """
    require_report(report, "large_ensemble_limit", "sizes", "runs")
    figure, (panel,) = canvas(ax)
    table, summary = report["sizes"], report.summary
    sizes = table["members"]
    title = f"Distance from the limit at t = {summary['t_final']:.3g}"
    panel.set(title=title, xlabel="members J", ylabel="root-mean-square relative error")
    if not (table["mean_error"] > 0).any():
        note(panel, "every size had a failed run")
        return figure
    for moment, style in (("mean", "o-"), ("covariance", "s-")):
        rate, error = summary[f"{moment}_rate"], summary[f"{moment}_rate_error"]
        label = moment if rate is None else f"{moment}: {rate:.2f} ± {error:.2f}"
        panel.loglog(sizes, table[f"{moment}_error"], style, fillstyle="none", label=label)
    level = np.nanmin(np.fmin(table["mean_error"], table["covariance_error"]) * np.sqrt(sizes))
    panel.loglog(sizes, 0.6 * level / np.sqrt(sizes), "--", color="0.4", label="slope -1/2")
    panel.legend(fontsize="small", title="rate", title_fontsize="small")
    return figure


def kinetic_equation(report: Report, *, ax: Any = None) -> Figure:
    """Draw the defect in ``∫ A f`` and the spread against time, and mark where a failed run ended.

    Parameters
    ----------
    report : Report
        From `studies.kinetic_equation`.
    ax : two matplotlib axes, optional
    """
    require_report(report, "kinetic_equation", fact="spread_growth")
    figure, axes = canvas(ax, 1, 2)
    table, status = report["history"], report.summary["status"]
    t = table["t"]
    for panel, name, title in zip(axes, ("defect", "spread"), ("Defect |∫ A f|", "Spread E"), strict=True):
        curve(panel, t, table[name], title)
        if status == "finished":
            time_axis(panel, t)
        else:
            panel.set_xlabel("t")
            panel.locator_params(axis="x", nbins=4)
            label = f"{status.replace('_', ' ')} at t = {t[-1]:.3g}"
            panel.axvline(t[-1], color="C3", linestyle="--", linewidth=0.8, label=label)
            panel.legend(fontsize="small", loc="upper left")
    return figure


def moment_equations(report: Report, *, ax: Any = None) -> Figure:
    """Draw the spread and the shared multipliers against time.

    Parameters
    ----------
    report : Report
        From `studies.moment_equations`.
    ax : two matplotlib axes, optional
    """
    require_report(report, "moment_equations", fact="final_spread")
    figure, (spread_ax, multiplier_ax) = canvas(ax, 1, 2)
    table = report["history"]
    t = table["t"]
    columns = [table[name] for name in table.columns if name.startswith("multiplier_")]
    shared = np.reshape(columns, (len(columns), len(t))).T
    curve(spread_ax, t, table["spread"], "Spread E")
    multiplier_band(multiplier_ax, t, shared, shared)
    multiplier_ax.set_title("Shared multiplier Λ")
    time_axis(spread_ax, t)
    time_axis(multiplier_ax, t)
    return figure
