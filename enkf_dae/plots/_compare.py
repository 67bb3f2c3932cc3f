"""Figures of a work-precision comparison."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter

from .._basics import checks, for_figure
from ..studies._compare.reference import ERRORS, is_unresolved
from ..studies._compare.work_precision import COSTS, DRIFTS
from ..studies._shared.table import Report, Table
from ._style import canvas, method_style, note, require_report

#: A curve of many steps has a marker at intervals of this share of its panel.
_MARKED = 0.15
_DASHES = ("-", "--", "-.", ":")
_TITLES = {"state_error": "State error", "multiplier_error": "Multiplier error", "drift": "Drift"}


def work_precision(report: Report, *, error: str = "state_error_path", cost: str = "seconds", ax: Any = None) -> Figure:
    """Draw cost against error for each method. Lower and further left is better.

    The shaded band lies below the reference's own error, and hollow markers are too near it to trust.
    The legend counts the runs that cannot be drawn.

    Parameters
    ----------
    report : Report
        From `studies.work_precision`.
    error : str, optional
        "state_error", "multiplier_error" or "drift", at the end; or, ending in "_path", along the path.
        The default is the state along the path, since all methods agree at the end of a run that comes to rest.
    cost : str, optional
        A field of `Stats`, such as "steps", "residuals", "jacobian_products" or "forward_evaluations".
    ax : matplotlib axes, optional
    """
    methods = _methods(report)
    checks.choice(error, "error", ERRORS + DRIFTS)
    checks.choice(cost, "cost", COSTS)
    figure, (panel,) = canvas(ax)
    for index, (name, runs) in enumerate(methods.items()):
        shown = (runs[error] > 0) & (runs[cost] > 0)
        x, y = np.where(shown, runs[error], np.nan), np.where(shown, runs[cost], np.nan)
        style = method_style(index)
        panel.plot(x, y, label=for_figure(name) + _omissions(runs, shown), **style)
        hollow = [is_unresolved(run, error) for run in runs]
        panel.plot(x[hollow], y[hollow], linestyle="", markerfacecolor="white", **style)
    where = "along the path" if error.endswith("_path") else "at the end"
    panel.set(xlabel=f"{_TITLES[error.removesuffix('_path')]} {where}", ylabel=cost.replace("_", " ").capitalize())
    if _use_log_axes(panel) and error in ERRORS:
        _shade_reference(panel, report.summary[f"reference_{error}"])
    _legend(panel, outside=ax is None)
    return figure


def drift(report: Report, *, rtol: float | None = None, step_factor: float | None = None, ax: Any = None) -> Figure:
    """Draw the largest ``|A(u_j)|`` before projection against time, for one run of each method.

    A cross marks where a run ended without finishing.

    Parameters
    ----------
    report : Report
        From `studies.work_precision`.
    rtol, step_factor : float, optional
        Which of the report's runs to draw; by default those nearest to 1e-6 and to 1.
    ax : matplotlib axes, optional
    """
    return _over_time(report, "drift", "Drift before projection", rtol, step_factor, ax)


def step_sizes(
    report: Report, *, rtol: float | None = None, step_factor: float | None = None, ax: Any = None
) -> Figure:
    """Draw the step size against time, for one run of each method. The arguments are as for `drift`.

    A sharp dip is usually a restart, with a tolerance that follows the shrunken ensemble. The last
    step is cut short to land on the final time.
    """
    return _over_time(report, "step_size", "Step size", rtol, step_factor, ax)


def score(report: Report, *, ax: Any = None) -> Figure:
    """Draw the errors of a result from elsewhere against time, above the reference's own.

    Parameters
    ----------
    report : Report
        From `studies.score`.
    ax : matplotlib axes, optional
    """
    require_report(report, "score", "path", fact="unresolved")
    figure, (panel,) = canvas(ax)
    path = report["path"]
    for name, style in (("state_error", "o-"), ("multiplier_error", "s-")):
        shown = (path[name] > 0) & (path["t"] > 0)
        if shown.any():
            (line,) = panel.plot(path["t"][shown], path[name][shown], style, markersize=4, label=_TITLES[name])
            floor = report.summary[f"reference_{name}_path"]
            panel.plot(
                path["t"][shown], np.full(shown.sum(), floor), "_:", color=line.get_color(), label="the reference's own"
            )
    panel.set(xlabel="t", ylabel="Relative error")
    if _use_log_axes(panel):
        panel.legend(fontsize="small")
    return figure


def _methods(report: Report) -> dict[str, Table]:
    if not isinstance(report, Report) or "orders" not in report.tables:
        raise TypeError(f"report must be the result of studies.work_precision, not {report!r}.")
    return {name: report["runs"].where(method=name) for name in dict.fromkeys(report["runs"]["method"])}


def _omissions(runs: Table, shown: np.ndarray) -> str:
    reasons = ["zero" if status == "finished" else status for status in runs["status"][~shown]]
    counts = [f"{reasons.count(reason)} {reason}" for reason in dict.fromkeys(reasons)]
    return f" ({', '.join(counts)})" if counts else ""


def _shade_reference(ax: Axes, level: float) -> None:
    left = min(ax.get_xlim()[0], level / 3)
    ax.axvspan(left, level, color="0.85", zorder=0, label="below the reference's error")
    ax.set_xlim(left=left)


def _over_time(report: Report, column: str, title: str, rtol: Any, step_factor: Any, ax: Any) -> Figure:
    methods = _methods(report)
    levels = {"rtol": _level(report, "rtol", rtol, 1e-6), "step_factor": _level(report, "step_factor", step_factor, 1)}
    figure, (panel,) = canvas(ax)
    for index, (name, runs) in enumerate(methods.items()):
        kind = "step_factor" if runs.rows[0]["rtol"] is None else "rtol"
        key = {"method": name, kind: levels[kind]}
        if not (steps := report["steps"].where(**key)):
            continue
        status = runs.where(**key).rows[0]["status"]
        t, values = steps["t"], np.where(steps[column] > 0, steps[column], np.nan)
        label = name if status == "finished" else f"{name} ({status})"
        # The drift of an index-2 form jumps by many decades from step to step, which lines would smear.
        dots = {"linestyle": "", "markersize": 3.5, "markeredgewidth": 0.6}
        line = {"linestyle": _DASHES[index % len(_DASHES)], "markevery": (_MARKED * index / len(methods), _MARKED)}
        style = method_style(index) | (dots if column == "drift" else line)
        panel.plot(t, values, fillstyle="none", label=for_figure(label), **style)
        if status != "finished":
            panel.plot(t[-1:], values[-1:], "x", color=style["color"], markersize=9)
    chosen = [f"{kind.replace('_', ' ')} {level:g}" for kind, level in levels.items() if level is not None]
    panel.set(xlabel="t", ylabel=title)
    panel.set_title(", ".join(chosen), fontsize="medium")
    _use_log_axes(panel)
    _legend(panel, outside=ax is None)
    return figure


def _level(report: Report, name: str, wanted: Any, usual: float) -> float | None:
    """Return the swept value of `name` that was asked for, or the one nearest to the usual value."""
    levels = sorted({run[name] for run in report["runs"]} - {None})
    target = usual if wanted is None else checks.number(wanted, name)
    nearest = min(levels, key=lambda level: abs(np.log(level / target)), default=None)
    if wanted is not None and (nearest is None or abs(nearest / target - 1) > 1e-9):
        swept = ", ".join(f"{level:g}" for level in levels) or "none"
        raise ValueError(f"The report has no run with {name} = {target:g}; it has {swept}.")
    return nearest


def _use_log_axes(ax: Axes) -> bool:
    """Make both axes logarithmic, unless there is nothing to put on them."""
    if not any(np.isfinite(line.get_xydata()).all(axis=1).any() for line in ax.lines):
        note(ax, "no values above zero")
        return False
    ax.set(xscale="log", yscale="log")
    if ax.get_xlim()[1] > 10 * ax.get_xlim()[0]:
        ax.xaxis.set_minor_formatter(NullFormatter())
    return True


def _legend(ax: Axes, outside: bool) -> None:
    """On a figure of our own, widen it and put the legend beside the curves."""
    if outside:
        ax.figure.set_figwidth(9.0)  # type: ignore[union-attr]
        ax.legend(fontsize="small", loc="upper left", bbox_to_anchor=(1.01, 1.0), frameon=False)
    else:
        ax.legend(fontsize="small")
