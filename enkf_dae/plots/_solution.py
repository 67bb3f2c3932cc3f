"""Figures of one run: where it ended, and how it got there."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike

from .._basics import Array, checks, for_figure
from .._results.parts import Prediction
from .._results.solution import Solution, bounds_of, has_inequality_multipliers
from ._style import canvas
from ._time_series import curve, multiplier_band, time_axis

#: Up to this many entries without a grid are separate quantities, not samples of a curve.
_FEW = 12
#: A bound widens the picture only if it is within this many of its heights.
_NEAR = 1.0
#: Beyond this many data, their error bars would hide the model.
_MANY = 100
#: The standard deviations that hold 95% of a Gaussian.
_INTERVAL = 1.96
#: Names are slanted by this many degrees, so that long ones do not meet.
_SLANT = 30


def estimate(
    solution: Solution, *, truth: ArrayLike | None = None, grid: ArrayLike | None = None, ax: Any = None
) -> Figure:
    """Draw the data, the fit and the estimate of the last ensemble, with the members' range as a band.

    After `minimize`, the band is the 95% interval of each unknown. Bounds are drawn unless they are far outside.

    Parameters
    ----------
    solution : Solution
    truth : (d,) array, optional
        Drawn beside the estimate.
    grid : (d,) array, optional
        The place of each unknown, and of each datum if there are as many.
    ax : three matplotlib axes, optional
    """
    figure, (data_ax, fit_ax, control_ax) = canvas(ax, 1, 3)
    prediction, members = solution.prediction, solution.ensemble[-1]
    places = None if grid is None else checks.vector(grid, "grid", members.shape[1])
    for panel, title in ((data_ax, "Data"), (fit_ax, "Fit")):
        x = _data_places(panel, prediction, places)
        size = 3 if len(x) > _FEW else 8
        panel.plot(x, prediction.data, ".", color="0.45", markersize=size, label="data", zorder=1)
        panel.set_title(title)
    for count, part in enumerate(_series(prediction, x)):
        _band(fit_ax, x[part], prediction.low[part], prediction.mean[part], prediction.high[part], labelled=not count)
    x = _abscissa(control_ax, members.shape[1], places, "unknown")
    if solution.names is not None and places is None and len(x) <= _FEW:
        control_ax.set_xticks(x, list(map(for_figure, solution.names)), rotation=_SLANT, ha="right")
        control_ax.set_xlabel("")
    if solution.standard_errors is None:
        _band(control_ax, x, members.min(axis=0), members.mean(axis=0), members.max(axis=0))
    else:
        _intervals(control_ax, x, solution.estimate, solution.standard_errors)
    if truth is not None:
        style = "-" if len(x) > _FEW else "x"
        control_ax.plot(x, checks.vector(truth, "truth", len(x)), style, color="C1", linewidth=0.8, label="truth")
    if (box := bounds_of(solution)) is not None:
        _bounds(control_ax, x, np.array(box))
    control_ax.set_title("Estimate" + f" at t = {solution.t[-1]:.3g}" * (solution.standard_errors is None))
    fit_ax.legend(fontsize="small")
    control_ax.legend(fontsize="small")
    return figure


def fit(solution: Solution, *, grid: ArrayLike | None = None, ax: Any = None) -> Figure:
    """Draw the data with their noise and the model's mean output, and beside them the residuals over the noise.

    Parameters
    ----------
    solution : Solution
    grid : array, optional
        The place of each row of the data, such as its time. Each column of the data is a curve of its own.
    ax : two matplotlib axes, optional
    """
    figure, (fit_ax, residual_ax) = canvas(ax, 1, 2)
    data, model, noise = solution.prediction.data, solution.prediction.mean, solution.prediction.noise_std
    places = None if grid is None else checks.as_floats(grid, "grid").ravel()
    if places is not None and len(places) <= _rows(solution.prediction).max():
        raise ValueError(f"grid must have a place for each row of the data, but has only {len(places)}.")
    x, size = _data_places(fit_ax, solution.prediction, places, sure=True), 3 if len(data) > _MANY else 6
    bars = None if len(data) > _MANY else noise
    fit_ax.errorbar(x, data, bars, fmt=".", color="0.45", markersize=size, linewidth=0.8, label="data", zorder=1)
    residuals = (data - model) / (1.0 if noise is None else noise)
    for count, part in enumerate(_series(solution.prediction, x)):
        fit_ax.plot(x[part], model[part], color=f"C{count}", linewidth=1.2, label=None if count else "model")
        residual_ax.plot(x[part], residuals[part], ".", color=f"C{count}", markersize=size)
    fit_ax.legend(fontsize="small")
    quality = "" if solution.chi_square is None else f": χ² = {solution.chi_square:.4g}"
    fit_ax.set_title("Fit" + quality + f", {solution.degrees_of_freedom} degrees of freedom" * bool(quality))
    _data_places(residual_ax, solution.prediction, places, sure=True)
    residual_ax.axhline(0.0, color="0.3", linewidth=0.8)
    residual_ax.set_title("Data less model" + ", over the noise" * (noise is not None))
    if noise is not None:
        residual_ax.axhspan(-_INTERVAL, _INTERVAL, color="C0", alpha=0.1, linewidth=0)
    return figure


def history(solution: Solution, *, truth: ArrayLike | None = None, ax: Any = None) -> Figure:
    """Draw the residual, misfit, spread, constraint at the mean and multipliers against time.

    With inequalities, their number and multipliers take the panels that no equality needs, or else a third row.

    Parameters
    ----------
    solution : Solution
    truth : (d,) array, optional
        With it, the first panel is the residual R at the saved times. Without it, the drift.
    ax : six matplotlib axes, optional
        Or nine, for a run with both equalities and inequalities.
    """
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


def _abscissa(ax: Axes, count: int, grid: Array | None, name: str) -> Array:
    if grid is not None and len(grid) == count:
        ax.set_xlabel("x")
        return grid
    ax.set_xlabel(name)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    return np.arange(count, dtype=float)


def _rows(prediction: Prediction) -> np.ndarray:
    return np.arange(len(prediction.data)) if prediction.index is None else prediction.index[:, 0]


def _data_places(ax: Axes, prediction: Prediction, grid: Array | None, sure: bool = False) -> Array:
    """Return each datum's row, or that row's place in `grid`: if it is `sure` to be theirs, or has their length."""
    rows = _rows(prediction)
    return _abscissa(ax, len(grid) if sure and grid is not None else rows.max() + 1, grid, "datum")[rows]


def _series(prediction: Prediction, x: Array) -> list[np.ndarray]:
    """Return the entries of each column of the data, from left to right."""
    order = np.argsort(x, kind="stable")
    if prediction.index is None or prediction.index.shape[1] == 1:
        return [order]
    columns = np.unique(prediction.index[order, 1:], axis=0, return_inverse=True)[1].ravel()
    return [order[columns == column] for column in range(columns.max() + 1)]


def _band(ax: Axes, x: Array, low: Array, mean: Array, high: Array, labelled: bool = True) -> None:
    members, middle = ("members", "mean") if labelled else ("", "")
    if len(x) > _FEW:
        ax.fill_between(x, low, high, color="C0", alpha=0.25, linewidth=0, label=members)
        ax.plot(x, mean, color="C0", linewidth=1.0, label=middle)
    else:
        ax.vlines(x, low, high, color="C0", alpha=0.35, linewidth=6, label=members)
        ax.plot(x, mean, "o", color="C0", markersize=5, label=middle)
        ax.set_xlim(x.min() - 0.2 * np.ptp(x) - 0.01, x.max() + 0.2 * np.ptp(x) + 0.01)


def _intervals(ax: Axes, x: Array, values: Array, errors: Array) -> None:
    free = np.isinf(errors)
    reach = _INTERVAL * np.where(free, np.nan, errors)
    if len(x) > _FEW:
        ax.fill_between(x, values - reach, values + reach, color="C0", alpha=0.25, linewidth=0, label="95% interval")
        ax.plot(x, values, color="C0", linewidth=1.0, label="estimate")
    else:
        ax.errorbar(x, values, reach, fmt="o", color="C0", markersize=4, capsize=5, label="estimate, 95% interval")
        ax.set_xlim(x.min() - 0.2 * np.ptp(x) - 0.01, x.max() + 0.2 * np.ptp(x) + 0.01)
    if free.any():
        ax.plot(x[free], values[free], "X", color="C3", label="not determined")


def _bounds(ax: Axes, x: Array, sides: Array) -> None:
    low, high = ax.get_ylim()
    reach = _NEAR * (high - low)
    shown = np.where((low - reach <= sides) & (sides <= high + reach), sides, np.nan)
    style = {"linestyle": "--", "linewidth": 1.0} if len(x) > _FEW else {"linestyle": "", "marker": "_", "ms": 22}
    if np.isfinite(shown).any():
        ax.plot(x, shown.T, color="C3", **style)[0].set_label("bounds")  # type: ignore[arg-type]
