"""Figures of one run: where it ended, and how it got there."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike

from .._basics import Array, checks, for_figure, unknowns_axis
from .._basics.intake import Given, is_sequence, read, take
from .._problem.data.layout import Layout
from .._results.parts import Prediction, stacked_of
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
    (prediction, layout), members = stacked_of(solution.prediction), solution.ensemble[-1]
    unknowns = unknowns_axis(solution.names)
    places = None if grid is None else checks.vector(_bare(grid), "grid", members.shape[1], along=unknowns)
    for panel, title in ((data_ax, "Data"), (fit_ax, "Fit")):
        x = _data_places(panel, prediction, places)
        size = 3 if len(x) > _FEW else 8
        panel.plot(x, prediction.data, ".", color="0.45", markersize=size, label="data", zorder=1)
        panel.set_title(title)
    for count, (name, part) in enumerate(_series(prediction, layout, x)):
        band = prediction.low[part], prediction.mean[part], prediction.high[part]
        if layout is None:
            _band(fit_ax, x[part], *band, ("", "") if count else ("members", "mean"))
        else:
            _band(fit_ax, x[part], *band, ("", name), f"C{count}")
            data_ax.plot(x[part], prediction.data[part], ".", color=f"C{count}", markersize=size)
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
        control_ax.plot(
            x, checks.vector(truth, "truth", len(x), along=unknowns), style, color="C1", linewidth=0.8, label="truth"
        )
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
        The place of each row of the data, such as its time. Each column of the data is a curve of its own. For several
        data sets it may be a list or a dict, as they are.
    ax : two matplotlib axes, optional
    """
    figure, (fit_ax, residual_ax) = canvas(ax, 1, 2)
    prediction, layout = stacked_of(solution.prediction)
    data, model, noise = prediction.data, prediction.mean, prediction.noise_std
    x, size = _fit_places(prediction, layout, grid), 3 if len(data) > _MANY else 6
    for panel in (fit_ax, residual_ax):
        _abscissa(panel, len(x), None if grid is None else x, "datum")
    bars = None if len(data) > _MANY else noise
    fit_ax.errorbar(x, data, bars, fmt=".", color="0.45", markersize=size, linewidth=0.8, label="data", zorder=1)
    residuals = (data - model) / (1.0 if noise is None else noise)
    for count, (name, part) in enumerate(_series(prediction, layout, x)):
        fit_ax.plot(x[part], model[part], color=f"C{count}", linewidth=1.2, label=name or (None if count else "model"))
        residual_ax.plot(x[part], residuals[part], ".", color=f"C{count}", markersize=size)
    fit_ax.legend(fontsize="small")
    quality = "" if solution.chi_square is None else f": χ² = {solution.chi_square:.4g}"
    fit_ax.set_title("Fit" + quality + f", {solution.degrees_of_freedom} degrees of freedom" * bool(quality))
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


def _bare(grid: Any) -> Given:
    """A grid is drawn in its own unit."""
    return replace(read(grid, "grid"), unit=None)


def _data_places(ax: Axes, prediction: Prediction, grid: Array | None) -> Array:
    """Return each datum's row, or that row's place in `grid` if it has their length."""
    rows = _rows(prediction)
    return _abscissa(ax, rows.max() + 1, grid, "datum")[rows]


def _fit_places(prediction: Prediction, layout: Layout | None, grid: Any) -> Array:
    if grid is None:
        return _rows(prediction).astype(float)
    rows = [_rows(prediction)] if layout is None else layout.split(_rows(prediction))
    grids = [grid] * len(rows)
    if layout is not None and len(rows) > 1 and (isinstance(grid, Mapping) or (is_sequence(grid) and np.ndim(grid[0]))):
        try:
            grids = [grid[part.key] for part in layout.parts]
        except LookupError:
            raise ValueError("grid must have an item for each data set.") from None
    places = [take(_bare(one), "grid").ravel() for one in grids]
    for own, known in zip(rows, places, strict=True):
        if len(known) <= own.max(initial=-1):
            raise ValueError(f"grid must have a place for each row of the data, but has only {len(known)}.")
    return np.concatenate([known[own] for own, known in zip(rows, places, strict=True)])


def _series(prediction: Prediction, layout: Layout | None, x: Array) -> list[tuple[str, np.ndarray]]:
    """Return the entries of each column of each part of the data, from left to right, and that part's name."""
    order, labels = np.argsort(x, kind="stable"), {} if layout is None else layout.labels()
    names = [", ".join(row) for row in zip(*labels.values(), strict=True)] or [""] * len(x)
    columns = [()] * len(x) if prediction.index is None else list(map(tuple, prediction.index[:, 1:].tolist()))
    found: dict[tuple[str, Any], list[int]] = {key: [] for key in zip(names, columns, strict=True)}
    for k in order.tolist():
        found[names[k], columns[k]].append(k)
    prefix = "set " * (layout is not None and layout.kind == "list")
    return [(for_figure(prefix + name), np.array(entries)) for (name, _), entries in found.items()]


def _band(
    ax: Axes,
    x: Array,
    low: Array,
    mean: Array,
    high: Array,
    labels: tuple[str, str] = ("members", "mean"),
    color: str = "C0",
) -> None:
    members, middle = labels
    if len(x) > _FEW:
        ax.fill_between(x, low, high, color=color, alpha=0.25, linewidth=0, label=members)
        ax.plot(x, mean, color=color, linewidth=1.0, label=middle)
    else:
        ax.vlines(x, low, high, color=color, alpha=0.35, linewidth=6, label=members)
        ax.plot(x, mean, "o", color=color, markersize=5, label=middle)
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
