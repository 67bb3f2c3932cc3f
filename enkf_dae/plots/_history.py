"""The figure of how a run got to its end."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike

from .._basics import ROUNDING
from .._results.solution import Solution, has_inequality_multipliers
from ._style import canvas
from ._time_series import curve, multiplier_band, time_axis


def history(solution: Solution, *, truth: ArrayLike | None = None, ax: Any = None) -> Figure:
    """Draw the residual, misfit, spread, constraint at the mean and multipliers against time.

    With inequalities, their number and multipliers take the panels that no equality needs, or else a third row.
    For `minimize` there are two panels, against its steps: the misfit, and how far that is above its last value.

    Parameters
    ----------
    solution : Solution
    truth : (d,) array, optional
        With it, the first panel is the residual R at the saved times. Without it, the drift.
    ax : six matplotlib axes, optional
        Or nine, for a run with both equalities and inequalities.
    """
    if solution.options["method"] == "minimize":
        return _search_history(solution, ax)
    rows, inequalities = solution.history, has_inequality_multipliers(solution)
    equalities = rows.multiplier_max.size > 0 or not inequalities
    figure, axes = canvas(ax, 1 + equalities + inequalities, 3)
    if truth is None:
        curve(axes[0], rows.t, rows.drift, "Drift before projection")
    else:
        curve(axes[0], solution.t, solution.residual(truth), "Residual R")
    curve(axes[1], rows.t, rows.misfit, "Misfit")
    if solution.options.get("discrepancy") is not None:
        axes[1].axhline(solution.options["discrepancy"], color="0.3", linestyle="--", label="discrepancy level")
        axes[1].legend(fontsize="small")
    curve(axes[2], rows.t, rows.spread, "Spread E")
    if equalities:
        curve(axes[3], rows.t, np.abs(rows.constraint_at_mean).max(axis=1, initial=0.0), "|Constraint at the mean|")
        multiplier_band(axes[4], rows.t, rows.multiplier_min, rows.multiplier_max)
        curve(axes[5], rows.t, rows.multiplier_spread, "Spread of the multipliers")
    if inequalities:
        axes[-3].plot(rows.t, rows.active_inequalities, drawstyle="steps-pre")
        axes[-3].set(title="Active inequalities, mean over members", ylim=(0, None))
        curve(axes[-2], rows.t, rows.bound_multiplier_max, "Largest multiplier of a bound")
        curve(axes[-1], rows.t, rows.inequality_multiplier_max.max(axis=1, initial=0.0), "Largest of an inequality")
    for panel in axes:
        time_axis(panel, rows.t)
    return figure


def _search_history(solution: Solution, ax: Any) -> Figure:
    """Further axes of the caller's are hidden."""
    figure, axes = canvas(ax, 1, 2 if ax is None else max(np.size(ax), 2))
    steps, misfit = solution.history.t, solution.history.misfit
    curve(axes[0], steps, misfit, "Misfit")
    excess = np.abs(misfit - misfit[-1])
    curve(axes[1], steps, np.where(excess > ROUNDING * misfit[-1], excess, 0.0), "|Misfit less its last value|")
    for panel in axes[:2]:
        panel.set_xlabel("step")
        panel.xaxis.set_major_locator(MaxNLocator(integer=True))
    for panel in axes[2:]:
        panel.set_axis_off()
    return figure
